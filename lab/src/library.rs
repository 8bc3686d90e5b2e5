//! A build of the library, loaded into this process, so that two builds can take turns.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_void};
use std::process::Command;

/// `scripts/bench` builds it.
const OURS: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../target/switch/libovs_sketch.a"
);

/// One build, as a shared object.
pub struct Library(*mut c_void);

impl Library {
    /// This checkout's build, and the one that the first argument names. Without an argument,
    /// the second is another copy of the first.
    pub fn ours_and_other() -> [Self; 2] {
        let other = std::env::args().skip(1).find(|arg| !arg.starts_with("--"));
        [OURS, other.as_deref().unwrap_or(OURS)].map(Self::load)
    }

    fn load(archive: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let object = folder.path().join("library.so");
        let linked = Command::new("cc")
            .args(["-shared", "-Wl,-Bsymbolic,--whole-archive", archive])
            .args(["-Wl,--no-whole-archive", "-lm", "-lpthread", "-ldl", "-o"])
            .arg(&object)
            .status();
        assert!(linked.unwrap().success(), "cannot link {archive}");
        let path = CString::new(object.to_str().unwrap()).unwrap();
        // SAFETY: the path is a terminated string, and loading the library runs none of its code.
        let library = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW) };
        assert!(!library.is_null(), "cannot load {archive}");
        Self(library)
    }

    /// The function of this name.
    ///
    /// # Safety
    ///
    /// `F` must be the function's type in the header.
    pub unsafe fn function<F>(&self, name: &CStr) -> F {
        // SAFETY: the library stays loaded, and the caller promises the type.
        unsafe {
            let address = libc::dlsym(self.0, name.as_ptr());
            assert!(!address.is_null(), "a library lacks {name:?}");
            std::mem::transmute_copy(&address)
        }
    }
}
