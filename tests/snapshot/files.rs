//! Saving to a path. Tests that need a process to themselves run again as a child.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};
use std::{env, panic, thread};

use serde::ser::{Error, Serialize, Serializer};
use sharded_arc::{ShardedArc, SnapshotError};
use tempfile::TempDir;

use crate::common::{HANG, on_threads, wait_until};
use crate::{numbers, snapshot_of};

const NAME: &str = "cache.snapshot";
const IS_CHILD: &str = "SNAPSHOT_TEST_CHILD";

/// A directory that holds a snapshot of three entries.
struct Saved {
    directory: TempDir,
    path: PathBuf,
}

impl Saved {
    fn new() -> Self {
        let directory = TempDir::new().unwrap();
        let path = directory.path().join(NAME);
        numbers(3).save_to_path(&path).unwrap();
        Self { directory, path }
    }

    fn entries(&self) -> usize {
        ShardedArc::<u64, u64>::new(u64::MAX).restore_from_path(&self.path).unwrap().restored
    }

    fn others(&self) -> Vec<PathBuf> {
        let paths = fs::read_dir(&self.directory).unwrap().map(|entry| entry.unwrap().path());
        paths.filter(|path| *path != self.path).collect()
    }

    /// Has `command`, which ends in this binary, run `test` as a child in the directory.
    fn child(&self, mut command: Command, test: &str) -> Command {
        command.args(["--exact", &format!("files::{test}")]);
        command.env(IS_CHILD, "1").current_dir(&self.directory);
        command
    }
}

fn is_child() -> bool {
    env::var_os(IS_CHILD).is_some()
}

/// Saves a few blocks, and then an entry that calls `trouble` and fails.
fn save_with_trouble(path: &Path, trouble: fn()) -> SnapshotError {
    struct Value(Option<fn()>);
    impl Serialize for Value {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            let Some(trouble) = self.0 else { return serializer.serialize_u64(0) };
            trouble();
            Err(S::Error::custom("trouble"))
        }
    }
    let cache = ShardedArc::builder(30_000).shards(1).build();
    for key in 0..30_000_u64 {
        cache.insert(key, Value((key == 0).then_some(trouble)));
    }
    cache.save_to_path(path).unwrap_err()
}

fn io_kind<T>(result: Result<T, SnapshotError>) -> Option<ErrorKind> {
    if let Err(SnapshotError::Io(error)) = result { Some(error.kind()) } else { None }
}

#[test]
fn a_save_replaces_the_file_and_leaves_nothing_else() {
    let saved = Saved::new();
    let report = numbers(5).save_to_path(&saved.path).unwrap();
    assert_eq!(report.bytes, fs::metadata(&saved.path).unwrap().len());
    assert_eq!((saved.entries(), saved.others()), (5, vec![]));
}

#[test]
fn a_bare_file_name_is_a_path() {
    if is_child() {
        numbers(5).save_to_path(NAME).unwrap();
        return;
    }
    let (saved, binary) = (Saved::new(), Command::new(env::current_exe().unwrap()));
    let output = saved.child(binary, "a_bare_file_name_is_a_path").output().unwrap();
    assert!(output.status.success() && saved.entries() == 5, "{output:?}");
}

#[test]
fn an_error_or_a_panic_midway_leaves_the_earlier_file_and_nothing_else() {
    let saved = Saved::new();
    let error = save_with_trouble(&saved.path, || ());
    assert!(matches!(error, SnapshotError::Unencodable(why) if why == "trouble"));
    assert!(panic::catch_unwind(|| save_with_trouble(&saved.path, || panic!("trouble"))).is_err());
    assert_eq!((saved.entries(), saved.others()), (3, vec![]));
}

#[test]
fn a_kill_midway_leaves_the_earlier_file_and_a_later_save_tidies_up() {
    if is_child() {
        save_with_trouble(Path::new(NAME), || thread::sleep(HANG));
        return;
    }
    let (saved, binary) = (Saved::new(), Command::new(env::current_exe().unwrap()));
    let test = "a_kill_midway_leaves_the_earlier_file_and_a_later_save_tidies_up";
    let mut child = saved.child(binary, test).stdout(std::process::Stdio::null()).spawn().unwrap();
    let has_a_block = |path: &PathBuf| fs::metadata(path).unwrap().len() > 64 << 10;
    wait_until("the child is midway", || saved.others().iter().any(has_a_block));
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(saved.entries(), 3);

    // For all that a save can tell, a recent draft is still being written.
    numbers(4).save_to_path(&saved.path).unwrap();
    let [draft] = &saved.others()[..] else { panic!("the draft is gone") };
    let bystander = saved.path.with_file_name(".sharded-arc-notes.tmp");
    for path in [draft, &bystander] {
        let yesterday = SystemTime::now() - Duration::from_secs(24 * 60 * 60);
        File::create(path).unwrap().set_modified(yesterday).unwrap();
    }
    numbers(5).save_to_path(&saved.path).unwrap();
    assert_eq!(saved.others(), [bystander]);
}

#[test]
#[cfg(unix)]
fn running_out_of_space_leaves_the_earlier_file_and_nothing_else() {
    if is_child() {
        assert_eq!(io_kind(numbers(20_000).save_to_path(NAME)), Some(ErrorKind::FileTooLarge));
        return;
    }
    let (saved, mut shell) = (Saved::new(), Command::new("sh"));
    shell.args(["-c", r#"trap "" XFSZ; ulimit -f 16; exec "$0" "$@""#]);
    shell.arg(env::current_exe().unwrap());
    let test = "running_out_of_space_leaves_the_earlier_file_and_nothing_else";
    let output = saved.child(shell, test).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
    assert_eq!((saved.entries(), saved.others()), (3, vec![]));
}

#[test]
fn saves_that_race_for_a_path_each_leave_it_whole() {
    let saved = Saved::new();
    on_threads(4, |thread| {
        let cache = numbers(3 + 5_000 * thread);
        for _ in 0..5 {
            cache.save_to_path(&saved.path).unwrap();
            assert_eq!(saved.entries() % 5_000, 3);
        }
    });
    assert!(saved.others().is_empty());
}

#[test]
fn bad_paths_are_io_errors() {
    let (saved, cache) = (Saved::new(), numbers(1));
    let missing = saved.directory.path().join("missing").join(NAME);
    assert_eq!(io_kind(cache.restore_from_path(&missing)), Some(ErrorKind::NotFound));
    assert_eq!(io_kind(cache.save_to_path(&missing)), Some(ErrorKind::NotFound));
    assert_eq!(io_kind(cache.save_to_path(&saved.directory)), Some(ErrorKind::InvalidInput));
    assert_eq!(io_kind(cache.save_to_path("")), Some(ErrorKind::InvalidInput));
    assert!(saved.others().is_empty());
}

#[test]
fn a_file_with_more_after_the_snapshot_is_corrupt() {
    let (saved, cache) = (Saved::new(), ShardedArc::<u64, u64>::new(10));
    fs::write(&saved.path, [snapshot_of(&numbers(3)), vec![0]].concat()).unwrap();
    assert!(matches!(cache.restore_from_path(&saved.path), Err(SnapshotError::Corrupt)));
    assert!(cache.is_empty());
}

#[test]
#[cfg(unix)]
fn a_new_file_is_private_and_an_old_one_keeps_its_permissions() {
    use std::os::unix::fs::PermissionsExt;

    let saved = Saved::new();
    let mode = || fs::metadata(&saved.path).unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(), 0o600);
    fs::set_permissions(&saved.path, fs::Permissions::from_mode(0o664)).unwrap();
    numbers(5).save_to_path(&saved.path).unwrap();
    assert_eq!(mode(), 0o664);
}

#[test]
#[cfg(unix)]
fn a_link_is_followed_even_to_a_file_that_is_yet_to_be() {
    use std::os::unix::fs::symlink;

    let saved = Saved::new();
    let [link, cycle] = ["link", "cycle"].map(|name| saved.path.with_file_name(name));
    symlink(NAME, &link).unwrap();
    fs::remove_file(&saved.path).unwrap();
    for len in [4, 5] {
        numbers(len).save_to_path(&link).unwrap();
        assert!(link.is_symlink() && saved.entries() == len as usize);
    }
    symlink(&cycle, &cycle).unwrap();
    assert_eq!(io_kind(numbers(1).save_to_path(&cycle)), Some(ErrorKind::InvalidInput));
}
