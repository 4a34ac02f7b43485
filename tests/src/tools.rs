//! Finding the programs that tests run. A missing one fails the test by name.

use std::env;
use std::path::PathBuf;

pub fn find_tool(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path).map(|dir| dir.join(name)).find(|file| file.is_file())
}

/// A program on `PATH`.
#[track_caller]
pub fn tool(name: &str) -> PathBuf {
    match find_tool(name) {
        Some(file) => file,
        None => panic!("this test needs `{name}`, which is not on PATH; install it"),
    }
}

/// A binary of this workspace, built in the same profile as the running test.
#[track_caller]
pub fn own_binary(name: &str) -> PathBuf {
    let running = env::current_exe().expect("the test's own path is known");
    match running.ancestors().skip(1).take(2).map(|dir| dir.join(name)).find(|file| file.is_file())
    {
        Some(file) => file,
        None => panic!("`{name}` is not built; run `cargo build -p {name}` first"),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    #[should_panic(expected = "needs `no-such-server`")]
    fn a_missing_tool_fails_by_name() {
        super::tool("no-such-server");
    }
}
