#!/usr/bin/env bash
# The package's life under a real systemd. scripts/try-systemd runs this inside its container.
set -euo pipefail
[ -e /root/hookhop.deb ] || { echo "run scripts/try-systemd instead" >&2 && exit 2; }
trap 'echo "FAILED at line $LINENO"; journalctl --no-pager -n 30 -u "hookhop*"' ERR

eventually() { # DESCRIPTION COMMAND...
    local deadline=$((SECONDS + 100))
    until "${@:2}" >/dev/null 2>&1; do
        [ "$SECONDS" -lt "$deadline" ] || { echo "not ok: $1" && return 1; }
        sleep 0.3
    done
    echo "ok: $1"
}
property() { systemctl show --value -p "$1" hookhop; }
is() { [[ $(property "$1") == *"$2"* ]]; }
has_changed() { [ "$(property "$1")" != "$2" ]; }
says() { [[ $("${@:2}") == *"$1"* ]]; }
as_member() { runuser -u member -- "$@"; }
vote() {
    echo '{"event":"heart.counted","server_id":"srv","username":"Zoë","heart_id":"'"$1"'"}' | hookhop publish
}

dpkg -i /root/hookhop.deb
useradd --groups hookhop member
useradd stranger
echo s3cret >/etc/hookhop/secrets/server
sed -i 's/^queue = "votes"/&\ndeclare = true/' /etc/hookhop/config.toml
cat >>/etc/hookhop/config.toml <<EOF
[delivery]
allow_networks = ["127.0.0.1/32"]
[endpoints.server]
protocol = "mmolove-reward"
server_id = "srv"
url = "http://localhost:8787/"
secret_file = "secrets/server"
EOF
systemd-run --quiet hookhop receive --secret s3cret

complaints=$(systemd-analyze verify hookhop.service hookhop@second.service 2>&1)
eventually "the units verify: ${complaints:-no complaint}" test -z "$complaints"
systemd-analyze security --threshold=20 hookhop.service | tail -n 1

systemctl enable --now hookhop
eventually "ready with the broker down, and says so" says "Waiting: cannot connect to the broker" systemctl status hookhop
eventually "feeds the watchdog meanwhile" has_changed WatchdogTimestampMonotonic "$(property WatchdogTimestampMonotonic)"
systemctl start rabbitmq-server
eventually "finds the broker" is StatusText "Delivering to 1 endpoint"

as_member timeout 60 hookhop log -f >/tmp/followed &
vote first
eventually "delivers a vote, and a member of the group follows the log" grep -q "Zoë.*delivered" /tmp/followed
eventually "others cannot read the log" bash -c '! runuser -u stranger -- hookhop log --db /var/lib/hookhop/hookhop.db'
eventually "members cannot read secrets" bash -c '! runuser -u member -- cat /etc/hookhop/secrets/server'
hookhop test server >/dev/null

printf '[endpoints.feed]\nprotocol = "bluvo"\nurl = "http://localhost:8787/"\nsecret = "s3cret"\n' >/etc/hookhop/endpoints.d/feed.toml
systemctl reload hookhop
eventually "reloads" is StatusText "Delivering to 2 endpoints"
echo nonsense >/etc/hookhop/endpoints.d/bad.toml
eventually "a reload of a bad config fails" bash -c '! systemctl reload hookhop'
eventually "and status shows it, to a member too" says "The config is broken" as_member hookhop status
eventually "keeps the old config when the new one is bad" says "the old config stays" journalctl -u hookhop
eventually "and runs on" is ActiveState active
systemctl restart hookhop || true
eventually "a bad config is not restarted" is ActiveState failed
eventually "its exit status is 78" is ExecMainStatus 78
rm /etc/hookhop/endpoints.d/bad.toml
systemctl start hookhop

kill -KILL "$(property MainPID)"
vote second
eventually "comes back after kill -9" says delivered hookhop show second
journalctl --no-pager -o cat -p err -u hookhop | grep -m1 "^cannot connect to the broker"
journalctl --no-pager -o cat -p info..info -u hookhop | grep -m1 "^attempt "

sed 's/^prefix = "hookhop"/prefix = "second"/; s/hookhop.db/second.db/' /etc/hookhop/config.toml >/etc/hookhop/second.toml
systemctl start hookhop@second
eventually "a second instance runs from the template" says "Delivering to 2" systemctl status hookhop@second

before=$(property MainPID)
dpkg -i /root/hookhop.deb >/dev/null
eventually "an upgrade restarts it" has_changed MainPID "$before"
eventually "and keeps the config" is StatusText "Delivering to 2 endpoints"
systemctl stop hookhop
eventually "stops cleanly" test "$(property Result) $(property ExecMainStatus)" = "success 0"
eventually "a member reads the log while it is down" says second as_member hookhop log --json

dpkg -r hookhop >/dev/null
eventually "a removal keeps the config and the log" test -s /etc/hookhop/config.toml -a -s /var/lib/hookhop/hookhop.db
echo "all passed"
