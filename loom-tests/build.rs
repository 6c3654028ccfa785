//! Turns the library's `sync` module over to loom, for this package alone.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cfg=sharded_arc_loom");
    // The source asks about the real package's features, which are all off here.
    println!("cargo::rustc-check-cfg=cfg(feature, values(any()))");
}
