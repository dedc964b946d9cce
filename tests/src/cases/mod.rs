//! Mapping cases: Direct3D calls in JSON, judged by what the device reads back.
//! `docs/testing.md` has the format.

mod file;
mod play;

use std::path::{Path, PathBuf};

pub use self::file::{Case, parse};
pub use self::play::play;

/// The JSON files in `folder`, by name.
pub fn list(folder: &Path) -> Result<Vec<PathBuf>, String> {
    let paths = std::fs::read_dir(folder).and_then(|entries| {
        entries
            .map(|entry| Ok(entry?.path()))
            .collect::<Result<Vec<_>, _>>()
    });
    let mut paths = paths.map_err(|error| format!("cannot read {folder:?}: {error}"))?;
    // macOS leaves a `._NAME.json` beside each file that it archives.
    let hidden = |path: &Path| {
        path.file_name()
            .is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
    };
    paths.retain(|path| {
        !hidden(path)
            && path
                .extension()
                .is_some_and(|extension| extension.eq_ignore_ascii_case("json"))
    });
    paths.sort();
    if paths.is_empty() {
        Err(format!("{folder:?} holds no .json file"))
    } else {
        Ok(paths)
    }
}

/// Reads one case file.
pub fn read(path: &Path) -> Result<Case, String> {
    const LIMIT: u64 = 64 << 20;
    let size = std::fs::metadata(path)
        .map_err(|error| error.to_string())?
        .len();
    if size > LIMIT {
        return Err(format!(
            "the file has {size} bytes, and the limit is {LIMIT}"
        ));
    }
    parse(&std::fs::read(path).map_err(|error| error.to_string())?)
}
