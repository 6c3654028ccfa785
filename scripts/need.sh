# Sourced by the scripts that need more than Rust.

die() {
    echo "error: $*" >&2
    exit 1
}

can_install() {
    ((EUID == 0)) && command -v apt-get >/dev/null
}

# need COMMAND_OR_FILE DEBIAN_PACKAGE: installs the package if that is missing, or says to.
need() {
    if command -v "$1" >/dev/null || [[ -e $1 ]]; then return; fi
    can_install || die "$1 is missing: install Debian's $2, or its like"
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$2"
}

# need_from_conda PROGRAM: puts conda-forge's build of a program on the PATH if it is missing, or says to.
need_from_conda() {
    local home=$PWD/target/tools/$1
    PATH=$PATH:$home/bin
    if command -v "$1" >/dev/null; then return; fi
    command -v micromamba >/dev/null || die "$1 is missing: install it, or micromamba so that it can be fetched"
    micromamba create -qy -p "$home" -c conda-forge "$1" >&2
}
