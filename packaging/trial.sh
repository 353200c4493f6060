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
votes() { # SERVER ID...
    local id
    for id in "${@:2}"; do
        echo '{"event":"heart.counted","server_id":"'"$1"'","username":"Zoë","heart_id":"'"$id"'"}'
    done | hookhop publish
}
has_count() { [ "$(hookhop deliveries --json -n 0 --status "$2" | wc -l)" = "$1" ]; }
api() { # METHOD PATH BODY
    local line
    exec 3<>/dev/tcp/127.0.0.1/9464
    printf '%s %s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\nContent-Type: application/json\r\nContent-Length: %s\r\n\r\n%s' \
        "$1" "$2" "$(cat /etc/hookhop/secrets/admin-token)" "${#3}" "$3" >&3
    read -r -t 10 line <&3
    exec 3<&-
    [[ $line == "HTTP/1.1 2"* ]]
}

dpkg -i /root/hookhop.deb
useradd --groups hookhop member
useradd stranger
echo s3cret >/etc/hookhop/secrets/server
sed -i 's/^queue = "votes"/&\ndeclare = true/' /etc/hookhop/config.toml
echo 0123456789abcdef0123456789abcdef >/etc/hookhop/secrets/admin-token
cat >>/etc/hookhop/config.toml <<EOF
[admin]
listen = "127.0.0.1:9464"
token_file = "secrets/admin-token"
[registry]
allow_networks = ["127.0.0.1/32"]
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
systemd-analyze security --threshold=14 hookhop.service | tail -n 1

systemctl enable --now hookhop
eventually "ready with the broker down, and says so" says "Waiting: cannot connect to the broker" systemctl status hookhop
eventually "feeds the watchdog meanwhile" has_changed WatchdogTimestampMonotonic "$(property WatchdogTimestampMonotonic)"
systemctl start rabbitmq-server
eventually "finds the broker" is StatusText "Delivering to 1 endpoint"

as_member timeout 60 hookhop log -f >/tmp/followed &
votes srv first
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

mkdir /etc/systemd/system/hookhop.service.d
printf '[Service]\nLoadCredential=\n' >/etc/systemd/system/hookhop.service.d/override.conf
for name in server admin-token; do
    echo "LoadCredential=secrets_$name:/etc/hookhop/secrets/$name" >>/etc/systemd/system/hookhop.service.d/override.conf
done
systemctl daemon-reload
systemctl restart hookhop
votes srv named
eventually "delivers with each secret named, as an older systemd needs" says delivered hookhop show named
systemctl revert hookhop >/dev/null 2>&1

kill -KILL "$(property MainPID)"
votes srv second
eventually "comes back after kill -9" says delivered hookhop show second
journalctl --no-pager -o cat -p err -u hookhop | grep -m1 "^cannot connect to the broker"
journalctl --no-pager -o cat -p info..info -u hookhop | grep -m1 "^attempt "

sed 's/^prefix = "hookhop"/prefix = "second"/; s/hookhop.db/second.db/; s/:9464/:9466/' /etc/hookhop/config.toml >/etc/hookhop/second.toml
systemctl start hookhop@second
eventually "a second instance runs from the template" says "Delivering to 2" systemctl status hookhop@second
systemctl stop hookhop@second

eventually "the API makes an endpoint" api PUT /api/endpoints/made \
    '{"protocol":"mmolove-reward","server_id":"made","url":"http://localhost:8787/","secret":"s3cret"}'
systemctl restart hookhop
votes made restarted
eventually "which survives a restart" says delivered hookhop show restarted
eventually "members cannot read the registry" as_member test -e /var/lib/hookhop/hookhop-endpoints.db -a ! -r /var/lib/hookhop/hookhop-endpoints.db

before=$(property MainPID)
dpkg -i /root/hookhop.deb >/dev/null
eventually "an upgrade restarts it" has_changed MainPID "$before"
eventually "and keeps the config" is StatusText "Delivering to 3 endpoints"
votes made upgraded
eventually "and the API's endpoint" says delivered hookhop show upgraded
systemctl stop hookhop
eventually "stops cleanly" test "$(property Result) $(property ExecMainStatus)" = "success 0"
eventually "a member reads the log while it is down" says second as_member hookhop log --json

dpkg -r hookhop >/dev/null
eventually "a removal keeps the config and the log" test -s /etc/hookhop/config.toml -a -s /var/lib/hookhop/hookhop.db

if [ -e /root/earlier.deb ]; then
    dpkg --purge hookhop >/dev/null 2>&1
    rm -rf /etc/hookhop /var/lib/hookhop
    dpkg -i /root/earlier.deb >/dev/null
    sed -i 's/^queue = "votes"/queue = "earlier"\ndeclare = true/; s/^prefix = "hookhop"/prefix = "earlier"/' /etc/hookhop/config.toml
    printf '[delivery]\nallow_networks = ["127.0.0.1/32"]\n' >>/etc/hookhop/config.toml
    for name in paused down; do
        printf '[endpoints.%s]\nprotocol = "mmolove-reward"\nserver_id = "%s"\nurl = "http://localhost:8788/"\nsecret = "s3cret"\nschedule = ["20s", "20s", "20s"]\n' \
            "$name" "$name" >>/etc/hookhop/config.toml
    done
    systemctl enable --now hookhop
    eventually "the earlier release runs" is StatusText "Delivering to 2 endpoints"
    hookhop pause paused
    votes paused vote-{1..500}
    eventually "with a paused backlog" has_count 500 pending
    votes down vote-{501..1000}
    eventually "and retries that wait" has_count 500 failed

    dpkg -i /root/hookhop.deb >/dev/null
    systemd-run --quiet -p StandardOutput=file:/tmp/received hookhop receive --json --listen 127.0.0.1:8788 --secret s3cret
    eventually "the upgrade keeps the pause, and delivers the retries" has_count 500 delivered
    hookhop resume paused
    eventually "and then the backlog" has_count 1000 delivered
    eventually "each vote once" test "$(grep -c vote- /tmp/received) $(grep -o 'vote-[0-9]*' /tmp/received | sort -u | wc -l)" = "1000 1000"
fi
echo "all passed"
