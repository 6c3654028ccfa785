//! Replacing a file so that it is whole at every moment, even across a crash.

use std::fs::{self, DirEntry, File, Permissions};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{path, process};

use super::SnapshotError;

const DRAFT_PREFIX: &str = ".sharded-arc-";
const DRAFT_SUFFIX: &str = ".tmp";
/// A draft that goes unwritten for this long was left by a process that was killed. If its save is
/// only stalled, that fails, and no snapshot is harmed.
const ABANDONED_AFTER: Duration = Duration::from_secs(60 * 60);
/// As many as Linux follows.
const MAX_LINKS: usize = 40;

/// Has `write` fill a new file, and then puts that in the place of `path`.
pub(super) fn replace<T>(
    path: &Path,
    write: impl FnOnce(&mut File) -> Result<T, SnapshotError>,
) -> Result<T, SnapshotError> {
    let (path, permissions) = resolve(path)?;
    let directory = path.parent().ok_or_else(|| not_a_file(&path))?;
    remove_abandoned_drafts(directory);

    let (draft, mut file) = Draft::create(directory)?;
    let written = write(&mut file)?;
    if let Some(permissions) = permissions {
        file.set_permissions(permissions)?;
    }
    file.sync_all()?;
    drop(file);
    draft.rename(&path)?;
    sync_directory(directory)?;
    Ok(written)
}

/// The absolute path that `path` leads to, and the permissions of the file there, if there is one.
///
/// Unlike `canonicalize`, it follows a link to a file that is yet to be made.
fn resolve(path: &Path) -> io::Result<(PathBuf, Option<Permissions>)> {
    let mut path = path::absolute(path)?;
    for _ in 0..MAX_LINKS {
        match fs::symlink_metadata(&path) {
            Ok(found) if found.is_symlink() => path = path.with_file_name(fs::read_link(&path)?),
            Ok(found) if found.is_file() => return Ok((path, Some(found.permissions()))),
            // A rename would do away with a device or a pipe, not write to it.
            Ok(_) => break,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok((path, None)),
            Err(error) => return Err(error),
        }
    }
    Err(not_a_file(&path))
}

fn not_a_file(path: &Path) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, format!("{} is not a regular file", path.display()))
}

/// A temporary file, which is removed unless it is renamed.
struct Draft {
    path: PathBuf,
    renamed: bool,
}

impl Draft {
    fn create(directory: &Path) -> io::Result<(Self, File)> {
        let unique = RandomState::new().hash_one(process::id());
        let path = directory.join(format!("{DRAFT_PREFIX}{unique:016x}{DRAFT_SUFFIX}"));
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let file = options.write(true).create_new(true).open(&path)?;
        Ok((Self { path, renamed: false }, file))
    }

    fn rename(mut self, to: &Path) -> io::Result<()> {
        fs::rename(&self.path, to)?;
        self.renamed = true;
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.renamed {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Failing to tidy up is no reason not to save, so errors are passed over.
fn remove_abandoned_drafts(directory: &Path) {
    let is_draft = |entry: &DirEntry| {
        let name = entry.file_name();
        let unique = name.to_str().and_then(|name| name.strip_prefix(DRAFT_PREFIX));
        let unique = unique.and_then(|rest| rest.strip_suffix(DRAFT_SUFFIX));
        unique.is_some_and(|hex| hex.len() == 16 && u64::from_str_radix(hex, 16).is_ok())
    };
    let age = |entry: &DirEntry| entry.metadata().ok()?.modified().ok()?.elapsed().ok();
    for entry in fs::read_dir(directory).into_iter().flatten().map_while(Result::ok) {
        if is_draft(&entry) && age(&entry) > Some(ABANDONED_AFTER) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// Makes a rename last through a power cut, where the system has a way to.
fn sync_directory(directory: &Path) -> io::Result<()> {
    if !cfg!(unix) {
        return Ok(());
    }
    File::open(directory)?.sync_all().or_else(|error| match error.kind() {
        ErrorKind::InvalidInput | ErrorKind::Unsupported => Ok(()),
        _ => Err(error),
    })
}
