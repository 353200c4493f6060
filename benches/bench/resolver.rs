//! A DNS server on loopback for the names of `hosts`, and the means to make a program use it.

use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;
use std::sync::OnceLock;

use crate::hosts;
use crate::support::{Rig, command};

pub fn name(host: usize) -> String {
    format!("h{host}.hosts.test")
}

/// One name in twenty. They are of hosts that would otherwise be quick.
pub fn hangs(host: usize) -> bool {
    host.is_multiple_of(20)
}

/// `program`, in a mount namespace whose `/etc/resolv.conf` names only our server.
pub fn with_own_resolver(rig: &Rig, program: &Command) -> Command {
    static SERVER: OnceLock<Ipv4Addr> = OnceLock::new();
    rig.write("resolv.conf", format!("nameserver {}\n", SERVER.get_or_init(start)));
    let mut unshare = command("unshare");
    let script = r#"mount --bind resolv.conf /etc/resolv.conf && exec "$@""#;
    unshare.args(["--mount", "sh", "-c", script, "sh"]);
    unshare.arg(program.get_program()).args(program.get_args());
    unshare.envs(program.get_envs().filter_map(|(name, value)| Some((name, value?))));
    unshare
}

fn start() -> Ipv4Addr {
    let address = Ipv4Addr::new(127, 53, fastrand::u8(1..), fastrand::u8(1..255));
    let socket = UdpSocket::bind((address, 53)).expect("`names` needs root, for port 53");
    socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20).unwrap();
    std::thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((length, client)) = socket.recv_from(&mut query) {
            if let Some(reply) = answer(&query[..length]) {
                let _ = socket.send_to(&reply, client);
            }
        }
    });
    address
}

fn answer(query: &[u8]) -> Option<Vec<u8>> {
    let name_end = 12 + query.get(12..)?.iter().position(|byte| *byte == 0)?;
    let mut reply = query.get(..name_end + 5)?.to_vec();
    let first_label = str::from_utf8(&query[13..13 + usize::from(query[12])]).ok()?;
    let host = first_label.strip_prefix('h').and_then(|number| number.parse().ok());
    if host.is_some_and(hangs) {
        return None;
    }
    let no_such_name = if host.is_none() { 3 } else { 0 };
    reply[2..12].copy_from_slice(&[0x81, 0x80 | no_such_name, 0, 1, 0, 0, 0, 0, 0, 0]);
    let wants_ipv4 = query[name_end + 2] == 1;
    if let Some(host) = host.filter(|_| wants_ipv4) {
        reply[7] = 1;
        reply.extend([0xC0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4]);
        reply.extend(hosts::address(host).octets());
    }
    Some(reply)
}
