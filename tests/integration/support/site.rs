//! The site of `docs/going-live.md`: its database, and `examples/site.php`.

use super::{ROOT, Rig, TOKEN, command, run};

fn guide() -> String {
    std::fs::read_to_string(format!("{ROOT}/docs/going-live.md")).unwrap()
}

/// The code blocks of one language in the section whose heading starts so.
pub fn blocks(heading: &str, language: &str) -> String {
    let guide = guide();
    let section = guide.split_once(&format!("\n## {heading}")).unwrap().1.split("\n## ").next();
    let all = section.unwrap().split("```").skip(1).step_by(2);
    all.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

impl Rig {
    /// Makes the guide's tables as they are before its first step.
    pub fn make_site_tables(&self) {
        self.site_database().execute_batch(&blocks("1.", "sql")).unwrap();
    }

    pub fn site_database(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.path("site.db")).unwrap()
    }

    /// Runs `site.php` against the running daemon.
    #[track_caller]
    pub fn site(&self, arguments: &str) -> String {
        let mut php = command("php");
        php.arg(format!("{ROOT}/examples/site.php")).args(arguments.split(' '));
        php.current_dir(self.path("")).env("SITE_DB", "sqlite:site.db");
        run(php.envs([("HOOKHOP_URL", self.admin().as_str()), ("HOOKHOP_TOKEN", TOKEN)]))
    }
}
