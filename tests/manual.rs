//! The manual's links, and its first steps as a newcomer types them. It is a test program of its own,
//! so that no other test runs the binary while `cargo install` replaces it.

#[allow(dead_code, reason = "the rest is for the integration tests")]
#[path = "integration/support/process.rs"]
mod process;
#[allow(dead_code, reason = "the rest is for the integration tests")]
#[path = "integration/support/wait.rs"]
mod wait;

use std::collections::BTreeSet;
use std::fs::read_to_string;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use process::{Process, ROOT, command, free_port, run};
use rustix::process::{Signal, kill_process_group};
use wait::{wait_for, wait_up_to};

fn pages() -> Vec<PathBuf> {
    let docs = glob::glob(&format!("{}/docs/**/*.md", glob::Pattern::escape(ROOT))).unwrap();
    docs.map(Result::unwrap)
        .chain(["README.md", "CHANGELOG.md"].map(|it| Path::new(ROOT).join(it)))
        .collect()
}

fn prose(page: &Path) -> String {
    read_to_string(page).unwrap().split("```").step_by(2).collect()
}

/// As GitHub makes them from the headings.
fn anchors(page: &Path) -> BTreeSet<String> {
    let anchor = |heading: &str| {
        let kept = |c: &char| c.is_alphanumeric() || " -_".contains(*c);
        heading.trim().to_lowercase().chars().filter(kept).collect::<String>().replace(' ', "-")
    };
    prose(page)
        .lines()
        .filter(|line| line.starts_with('#'))
        .map(|it| anchor(it.trim_start_matches('#')))
        .collect()
}

fn links(page: &Path) -> Vec<String> {
    let text = prose(page);
    let targets = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
    targets.filter(|target| !target.contains("://")).map(String::from).collect()
}

fn exists(from: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { from.into() } else { from.with_file_name(file) };
    target.exists() && (anchor.is_empty() || anchors(&target).contains(anchor))
}

#[test]
fn no_link_is_broken() {
    let all = pages()
        .into_iter()
        .flat_map(|page| links(&page).into_iter().map(move |link| (page.clone(), link)));
    let (sound, broken): (Vec<_>, Vec<_>) = all.partition(|(page, link)| exists(page, link));
    assert!(broken.is_empty() && sound.len() > 100, "{broken:#?}");
}

#[test]
fn the_readme_lists_every_page() {
    let listed = links(&Path::new(ROOT).join("README.md"));
    for page in pages().iter().filter(|page| page.parent().unwrap().ends_with("docs")) {
        let link = page.strip_prefix(ROOT).unwrap().to_str().unwrap();
        assert!(listed.iter().any(|it| it == link), "{link}");
    }
}

/// The blocks of a section, as one script. A config is saved as the text says.
fn script(page: &str, heading: &str) -> String {
    let text = read_to_string(Path::new(ROOT).join(page)).unwrap();
    let section = text.split_once(heading).unwrap().1.split("\n## ").next().unwrap();
    let step = |block: &str| match block.split_once('\n').unwrap() {
        ("sh", commands) => commands.to_owned(),
        ("toml", config) => format!("cat >config.toml <<'END'\n{config}END\n"),
        _ => String::new(),
    };
    section.split("```").skip(1).step_by(2).map(step).collect()
}

/// A shell, with the jobs that it has started.
struct Shell(Process);

impl Drop for Shell {
    fn drop(&mut self) {
        let _ = kill_process_group(self.0.pid(), Signal::KILL);
    }
}

/// Runs a script from the checkout, for a user with an empty home, until it shows a delivery.
/// It gets a broker and a port of its own, and an unoptimised build, which the tests have nearly made.
fn assert_delivers(script: &str) {
    let home = tempfile::tempdir().unwrap();
    let path = |name: &str| home.path().join(name);
    let mut start = command(format!("{ROOT}/scripts/broker"));
    let broker = run(start.arg("start").arg(path("broker")).arg(std::process::id().to_string()));
    let port = free_port();
    std::fs::create_dir(path("bin")).unwrap();
    let real_home = std::env::var("HOME").unwrap();
    let cargo = format!(
        "#!/bin/sh\nHOME='{real_home}' exec '{}' \"$@\" --debug --offline\n",
        env!("CARGO")
    );
    std::fs::write(path("bin/cargo"), cargo).unwrap();
    std::fs::set_permissions(path("bin/cargo"), PermissionsExt::from_mode(0o755)).unwrap();

    let mut bash = command("bash");
    bash.current_dir(ROOT).process_group(0);
    bash.args(["-ec", &script.replace("8787", &port.to_string())]);
    // `cargo test` sets these, and a build script that saw them would make the next build start over.
    let is_of_package =
        |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for name in std::env::vars().map(|(name, _)| name).filter(is_of_package) {
        bash.env_remove(name);
    }
    bash.env("HOME", home.path()).env("CARGO_INSTALL_ROOT", home.path());
    bash.env("PATH", format!("{}:{}", path("bin").display(), std::env::var("PATH").unwrap()));
    bash.env("HOOKHOP_BROKER__URL", broker.trim());
    bash.env("HOOKHOP_ENDPOINTS__EXAMPLE__URL", format!("http://127.0.0.1:{port}/vote"));
    let mut shell = Shell(Process::start(&mut bash, path("output")));
    wait_up_to(Duration::from_secs(900), "the vote in `log -f`", || {
        assert_eq!(shell.0.child.try_wait().unwrap(), None, "a command has failed");
        shell
            .0
            .output()
            .lines()
            .any(|line| line.contains("Zoë") && line.contains(" delivered "))
            .then_some(())
    });
    let request = shell.0.wait_for_line("mmolove-reward  verified  -> 200");
    assert!(request.contains("Zoë") && path("hookhop/hookhop.db").exists(), "{request}");
    drop(shell);
    run(command(format!("{ROOT}/scripts/broker")).arg("stop").arg(path("broker")));
}

#[test]
fn the_first_steps_deliver_a_vote() {
    assert_delivers(&script("README.md", "## Your first delivery"));
    assert_delivers(&script("docs/install.md", "## With cargo"));
}
