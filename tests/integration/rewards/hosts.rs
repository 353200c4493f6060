//! Cheap web hosts: a real nginx in front of a real PHP, which writes each reward to a table.

use std::collections::HashMap;

use rustix::process::Signal;

use crate::support::*;

/// What is wrong with a host, and what nginx does about it. `reward.php` plays those with no words.
pub const TROUBLES: [(&str, &str); 12] = [
    ("none", ""),
    (
        "botcheck",
        r#"return 202 '<html><meta http-equiv="refresh" content="0;/.well-known/sgcaptcha/"></html>';"#,
    ),
    ("source", "rewrite ^ /source last;"),
    ("crash", ""),
    ("parked", "rewrite ^ /parked last;"),
    ("key", ""),
    ("cache", "set $is_uncached 0;"),
    ("gateway", ""),
    ("reset", ""),
    ("late", ""),
    ("firewall", "return 403 'error code: 1010';"),
    ("tunnel", "return 404 'ERR_NGROK_3200';"),
];

pub struct Hosts {
    pub url: String,
    php: Process,
    _nginx: Process,
    rewards: rusqlite::Connection,
}

impl Hosts {
    /// The server `NAME` on a host with `TROUBLE` is at `/TROUBLE/NAME`. Each is well once the rig has
    /// the file `mended`. The parked one is down until it has the file `expired`.
    pub fn start(rig: &Rig) -> Self {
        rig.write("reward.php", include_str!("reward.php"));
        let rewards = rusqlite::Connection::open(rig.path("rewards.db")).unwrap();
        let table =
            "PRAGMA journal_mode = WAL; CREATE TABLE rewards (server, player, heart_id UNIQUE)";
        rewards.execute_batch(table).unwrap();
        let mut php = command("php-cgi");
        php.env("PHP_FCGI_CHILDREN", "48").env("PHP_FCGI_MAX_REQUESTS", "0");
        php.args(["-d", "display_errors=1", "-d", "log_errors=0", "-b"]).arg(rig.path("php.sock"));
        let php = Process::start(&mut php, rig.path("php.out"));
        wait_until("PHP", || rig.path("php.sock").exists());

        let (here, port) = (rig.path("").display().to_string(), free_port());
        let location = |(trouble, action): (&str, &str)| {
            let patience = if trouble == "gateway" { "400ms" } else { "10s" };
            format!(
                "location ~ ^/{trouble}/(?<game>.+) {{
                    set $trouble ''; set $is_uncached 1;
                    if (!-f {here}mended) {{ set $trouble {trouble}; {action} }}
                    fastcgi_read_timeout {patience}; fastcgi_pass unix:{here}php.sock;
                }}"
            )
        };
        let http = format!(
            "access_log off; fastcgi_cache_path {here}cache keys_zone=replies:1m;
            server {{
                listen 127.0.0.1:{port} backlog=1024; root {here};
                fastcgi_param SCRIPT_FILENAME {here}reward.php; fastcgi_param REQUEST_METHOD $request_method;
                fastcgi_param QUERY_STRING $query_string; fastcgi_param CONTENT_LENGTH $content_length;
                fastcgi_param REDIRECT_STATUS 200; fastcgi_param GAME_SERVER $game; fastcgi_param TROUBLE $trouble;
                fastcgi_cache replies; fastcgi_cache_key $uri$arg_username; fastcgi_cache_valid 1h;
                fastcgi_cache_bypass $is_uncached; fastcgi_no_cache $is_uncached;
                add_header X-Cache-Status $upstream_cache_status;
                location = /reset {{ return 444; }}
                location = /source {{ try_files /reward.php =404; error_page 405 =200 /reward.php; }}
                location = /parked {{
                    if (!-f {here}expired) {{ return 502; }}
                    return 200 '<!doctype html><title>This domain is for sale</title>';
                }}
                {}
            }}",
            TROUBLES.map(location).concat()
        );
        Self {
            url: format!("http://127.0.0.1:{port}"),
            php,
            _nginx: nginx::start(rig, &http),
            rewards,
        }
    }

    pub fn total(&self) -> usize {
        self.rewards
            .query_row("SELECT count(*) FROM rewards", [], |row| row.get::<_, u32>(0))
            .unwrap() as usize
    }

    /// By player.
    pub fn rewards(&self) -> HashMap<String, u32> {
        let mut select =
            self.rewards.prepare("SELECT player, count(*) FROM rewards GROUP BY 1").unwrap();
        select.query_map([], |row| row.try_into()).unwrap().map(Result::unwrap).collect()
    }
}

impl Drop for Hosts {
    /// A kill would leave PHP's workers running.
    fn drop(&mut self) {
        self.php.signal(Signal::TERM);
        let _ = self.php.child.wait();
    }
}
