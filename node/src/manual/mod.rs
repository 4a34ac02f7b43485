//! Keeps the generated pages of the manual current.

mod commands;
mod options;

use std::fs;
use std::path::Path;

/// With `UPDATE_DOCS` set, it rewrites the page first.
pub fn assert_current(name: &str, page: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(name);
    if std::env::var_os("UPDATE_DOCS").is_some() {
        fs::write(&path, page).unwrap();
    }
    let is_current = fs::read_to_string(path).is_ok_and(|stored| stored == page);
    assert!(is_current, "docs/{name} is stale; run: UPDATE_DOCS=1 make test");
}
