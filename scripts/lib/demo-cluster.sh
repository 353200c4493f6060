# Sourced by `scripts/demo cluster`.
# shellcheck shell=bash
# shellcheck source=scripts/lib/stage.sh
[ -n "${stage:-}" ] || source "$(dirname "${BASH_SOURCE[0]}")/stage.sh"

on() { # MACHINE ARGS...
    hookhop --config "$1/config.toml" "${@:2}"
}

is_standby() { # MACHINE
    on "$1" status | grep -q "$1 is a standby, 0 s behind"
}

has_accepted() { # COUNT
    [ "$(accepted_by receiver)" = "$1" ]
}

need_postgres
step "Starting RabbitMQ, PostgreSQL, a receiver and two daemons"
url=${TEST_AMQP_URL:-$(start_broker 0)}
# PostgreSQL's own user must be able to reach its folder.
postgres_folder=$(mktemp -d -p /var/tmp hookhop-pg-XXXXXX)
postgres_url=$("$root/scripts/postgres" start "$postgres_folder" $$)
start receiver receive --json --listen 127.0.0.1:0 --secret demo-secret
echo "$SRANDOM$SRANDOM$SRANDOM$SRANDOM$SRANDOM$SRANDOM$SRANDOM$SRANDOM" >key
for machine in hooks-a hooks-b; do
    mkdir "$machine"
    (cd "$machine" && write_config "'$url'") <<EOF
registry = { key_file = "../key", allow_networks = ["127.0.0.1/32"] }
cluster = { url = "$postgres_url", name = "$machine" }
EOF
done
start daemon --config hooks-a/config.toml run
leader=$!
wait_for_line daemon "consuming queue=$prefix-votes" >/dev/null
start standby --config hooks-b/config.toml run
wait_until 60 is_standby hooks-b

step "Making an endpoint on the leader, and publishing three votes"
on hooks-a endpoint set skyblock --protocol mmolove-reward --server-id "$server_id" \
    --url "$(wait_for_line receiver "listening on ")/" --secret demo-secret
votes 1 3 | on hooks-a publish
db=hooks-b/hookhop.db wait_until 60 has_count 3 delivered

step "hookhop status, on the standby"
on hooks-b status

step "Killing the leader with kill -9, and deleting its files"
kill -KILL "$leader"
wait "$leader" 2>/dev/null || true
rm hooks-a/hookhop*

step "Publishing three more votes, and the first three again"
votes 1 6 | on hooks-b publish
wait_until 60 has_accepted 6
db=hooks-b/hookhop.db wait_until 60 has_count 6 delivered

step "hookhop log, on the former standby: it has the endpoint, its secret and every vote, once"
on hooks-b log
[ "$(grep -c '"status_code":200' "$stage/receiver.out")" = 6 ] || fail "a vote was sent twice" "see the log above"

step "Starting the lost machine again, with no files"
start daemon --config hooks-a/config.toml run
wait_until 60 is_standby hooks-a
on hooks-a status
