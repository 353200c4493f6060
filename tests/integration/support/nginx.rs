//! A real nginx, with all its files in a rig's folder.

use super::{Process, Rig, command, wait_until};

/// `http` is the inside of the config's `http` block.
pub fn start(rig: &Rig, http: &str) -> Process {
    let here = rig.path("").display().to_string();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {here};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid {here}nginx.pid; events {{ worker_connections 16000; }} http {{ {temporary} {http} }}"
    );
    rig.write("nginx.conf", config);
    let process = Process::start(
        command("nginx").args(["-e", "stderr", "-p", &here, "-c", "nginx.conf"]),
        rig.path("nginx.out"),
    );
    wait_until("nginx", || rig.path("nginx.pid").exists());
    process
}
