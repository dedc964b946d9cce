//! Unpacks Debian 12 packages into a folder, without root and without touching the system's apt.

use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell;

/// Hooks in the system's configuration refresh system caches, which is not ours to do.
const CONFIGURATION: &str = "#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
Debug::NoLocking \"true\";
Acquire::Retries \"3\";
";

/// Downloads `packages` and unpacks them under `root`. `scratch` holds apt's state meanwhile.
pub(crate) fn unpack(packages: &[&str], scratch: &Path, root: &Path) -> Result<()> {
    let sources = sources(&shell::read(Command::new("apt-get").args([
        "indextargets",
        "--no-release-info",
        "--format",
        "$(RELEASE) $(REPO_URI)",
    ]))?)
    .context("apt has no source for Debian 12 (bookworm)")?;

    for folder in ["lists/partial", "cache/archives/partial", "parts", "debs"] {
        fs::create_dir_all(scratch.join(folder))?;
    }
    fs::write(scratch.join("sources.list"), sources)?;
    fs::write(scratch.join("apt.conf"), CONFIGURATION)?;
    shell::read(apt_get(scratch).arg("update"))?;
    shell::read(apt_get(scratch).arg("download").args(packages))?;

    fs::create_dir_all(root)?;
    for deb in fs::read_dir(scratch.join("debs"))? {
        shell::read(Command::new("dpkg").arg("-x").arg(deb?.path()).arg(root))?;
    }
    Ok(())
}

fn apt_get(scratch: &Path) -> Command {
    let mut command = Command::new("apt-get");
    command.current_dir(scratch.join("debs"));
    command.arg("-c").arg(scratch.join("apt.conf"));
    for (option, path) in [
        ("Dir::State::lists=", "lists"),
        ("Dir::Cache=", "cache"),
        ("Dir::Etc::SourceList=", "sources.list"),
        ("Dir::Etc::SourceParts=", "parts"),
    ] {
        let mut setting = OsString::from(option);
        setting.push(scratch.join(path));
        command.arg("-o").arg(setting);
    }
    command
}

/// A source list on the machine's own mirrors, from lines of `release uri`.
fn sources(targets: &str) -> Option<String> {
    // Other vendors name a suite "bookworm" too. Only Debian's mirror has "bookworm-updates".
    let mirror = |release: &str| {
        let mut lines = targets.lines().filter_map(|line| line.split_once(' '));
        let usable = |uri: &str| !uri.starts_with("cdrom:");
        Some(lines.find(|line| line.0 == release && usable(line.1))?.1)
    };
    let debian = mirror("bookworm-updates").or_else(|| mirror("bookworm"))?;
    let suites = [
        ("bookworm", Some(debian)),
        (
            "bookworm-backports",
            mirror("bookworm-backports").or(Some(debian)),
        ),
        ("bookworm-security", mirror("bookworm-security")),
    ];
    let lines = suites
        .iter()
        .filter_map(|&(suite, uri)| Some(format!("deb [target=Packages] {} {suite} main\n", uri?)));
    Some(lines.collect())
}

#[cfg(test)]
mod tests {
    use super::sources;

    #[test]
    fn sources_use_debians_mirror_and_add_backports() {
        let listed = "bookworm file:/vendor/\nbookworm file:/d/\nbookworm-updates file:/d/\n";
        assert_eq!(
            sources(listed).unwrap(),
            "deb [target=Packages] file:/d/ bookworm main\n\
             deb [target=Packages] file:/d/ bookworm-backports main\n"
        );
    }

    #[test]
    fn another_distribution_has_no_sources() {
        assert_eq!(sources("noble file:/u/\nbookworm cdrom:/x/\n"), None);
    }
}
