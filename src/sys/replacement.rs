//! A new file that takes another's place only once it is whole.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, linkat, open};
use tempfile::{Builder, TempPath};

const OPEN_FILES: &str = "/proc/self/fd";

pub(crate) struct Replacement {
    file: File,
    /// Where the file system allows it, the file has no name until it is finished, so that a
    /// process that is killed leaves nothing behind.
    name: Option<TempPath>,
    target: PathBuf,
}

fn folder_of(path: &Path) -> &Path {
    let parent = path.parent().filter(|it| !it.as_os_str().is_empty());
    parent.unwrap_or(Path::new("."))
}

impl Replacement {
    /// It gets the permissions of `target`, if that exists.
    pub fn of(target: &Path) -> io::Result<Self> {
        let mode = fs::metadata(target).map_or(0o666, |earlier| earlier.permissions().mode());
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let (file, name) = match open(
            folder_of(target),
            flags,
            Mode::from_bits_truncate(mode & 0o777),
        ) {
            Ok(file) if Path::new(OPEN_FILES).is_dir() => (file.into(), None),
            _ => {
                let named = Builder::new()
                    .permissions(Permissions::from_mode(mode))
                    .tempfile_in(folder_of(target));
                let (file, name) = named?.into_parts();
                (file, Some(name))
            }
        };
        Ok(Self {
            file,
            name,
            target: target.to_owned(),
        })
    }

    pub fn file(&mut self) -> &mut File {
        &mut self.file
    }

    pub fn finish(self) -> io::Result<()> {
        self.file.sync_all()?;
        let open_file = format!("{OPEN_FILES}/{}", self.file.as_raw_fd());
        let link = |name: &Path| Ok(linkat(CWD, &open_file, CWD, name, AtFlags::SYMLINK_FOLLOW)?);
        let name = match self.name {
            Some(name) => name,
            None => Builder::new()
                .make_in(folder_of(&self.target), link)?
                .into_temp_path(),
        };
        name.persist(&self.target).map_err(|failed| failed.error)
    }
}
