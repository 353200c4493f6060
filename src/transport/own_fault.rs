//! Finds out whether a connection failed through a fault of our own, which uses up no attempt.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use rustix::io::Errno;

/// What the system says when it has run out of something.
pub fn is_shortage(errno: Errno) -> bool {
    [Errno::MFILE, Errno::NFILE, Errno::NOBUFS, Errno::NOMEM, Errno::ADDRINUSE].contains(&errno)
}

/// For an error that may as well come from a router on the way, or from a receiver that has only
/// IPv6 where we have none.
pub fn of_connecting(errno: Errno, addresses: &[IpAddr]) -> Option<&'static str> {
    judge(errno, addresses, has_route)
}

fn judge(
    errno: Errno,
    addresses: &[IpAddr],
    has_route: impl Fn(IpAddr) -> bool,
) -> Option<&'static str> {
    if ![Errno::ADDRNOTAVAIL, Errno::NETUNREACH, Errno::NETDOWN].contains(&errno) {
        return None;
    }
    if addresses.iter().any(|address| has_route(*address)) {
        return (errno == Errno::ADDRNOTAVAIL).then_some("this machine has no free port");
    }
    let any_ipv4_host = Ipv4Addr::new(192, 0, 2, 1).into();
    let needs_ipv6 = addresses.iter().all(IpAddr::is_ipv6) && has_route(any_ipv4_host);
    (!needs_ipv6).then_some("this machine has no route to the network")
}

/// Of several addresses, only the last one's error is reported. One that we have no route to
/// would so hide that the receiver has refused us at another.
pub fn worth_trying(addresses: Vec<IpAddr>) -> Vec<IpAddr> {
    with_route(addresses, has_route)
}

fn with_route(addresses: Vec<IpAddr>, has_route: impl Fn(IpAddr) -> bool) -> Vec<IpAddr> {
    if addresses.len() < 2 {
        return addresses;
    }
    let routed: Vec<_> = addresses.iter().copied().filter(|address| has_route(*address)).collect();
    if routed.is_empty() { addresses } else { routed }
}

/// Connecting a UDP socket sends nothing. It only asks the routing table.
fn has_route(address: IpAddr) -> bool {
    let any: IpAddr =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    UdpSocket::bind((any, 0)).and_then(|socket| socket.connect((address, 9))).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_ports_and_routes_are_our_fault() {
        let v4: IpAddr = "198.51.100.7".parse().unwrap();
        let v6: IpAddr = "2001:db8::7".parse().unwrap();
        let cases = [
            // The error, the receiver, whether we have IPv4 routes, and whether the fault is ours.
            (Errno::ADDRNOTAVAIL, v4, true, true),
            (Errno::NETUNREACH, v4, false, true),
            (Errno::NETUNREACH, v6, false, true),
            (Errno::NETUNREACH, v4, true, false),
            (Errno::NETUNREACH, v6, true, false),
            (Errno::ADDRNOTAVAIL, v6, true, false),
            (Errno::HOSTUNREACH, v4, true, false),
        ];
        for (errno, address, has_ipv4, is_ours) in cases {
            let found = judge(errno, &[address], |address| has_ipv4 && address.is_ipv4());
            assert_eq!(found.is_some(), is_ours, "{errno} {address} {has_ipv4}");
        }
    }

    #[test]
    fn an_address_with_no_route_is_tried_only_if_none_has_one() {
        let v4: IpAddr = "198.51.100.7".parse().unwrap();
        let v6: IpAddr = "2001:db8::7".parse().unwrap();
        assert_eq!(with_route(vec![v4, v6], |address| address == v4), [v4]);
        assert_eq!(with_route(vec![v4, v6], |address| address == v6), [v6]);
        assert_eq!(with_route(vec![v6, v4], |_| true), [v6, v4]);
        assert_eq!(with_route(vec![v4, v6], |_| false), [v4, v6]);
    }
}
