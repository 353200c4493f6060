# Sourced by the scripts that run hookhop: a scratch folder, and processes that end with the script.
# shellcheck shell=bash
# shellcheck source=scripts/lib/setup.sh
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

stage=$(mktemp -d -t hookhop-XXXXXX)
prefix=hookhop-$SRANDOM
server_id=5d41a7c2-90be-4f63-8a17-c3e2f6b04d98
export PATH="$target/debug:$PATH"

clean_up() {
    if [ $? != 0 ] && [ -f "$stage/daemon.out" ]; then
        grep -v ' attempt ' "$stage/daemon.out" | tail -n 30 >&2 || true
    fi
    # shellcheck disable=SC2046 # one word for each process
    kill $(jobs -p) 2>/dev/null || true
    wait
    for folder in "$stage"/broker*/; do
        [ ! -d "$folder" ] || "$root/scripts/broker" stop "$folder"
    done
    [ -z "${postgres_folder:-}" ] || "$root/scripts/postgres" stop "$postgres_folder"
    ! mountpoint -q "$stage/disk" || umount --lazy "$stage/disk"
    cd /
    rm -rf "$stage"
}
trap clean_up EXIT

build() {
    need_compiler
    cargo build --locked
    cd "$stage" || exit 1
}

start_broker() { # NUMBER  Prints its URL.
    "$root/scripts/broker" start "$stage/broker$1" $$
}

# start NAME ARGS...  Runs hookhop in the background, with its output in NAME.out.
start() {
    hookhop "${@:2}" >"$stage/$1.out" 2>&1 &
}

# wait_for_line NAME WORDS  Waits for them in that output, and prints the rest of their line.
wait_for_line() {
    wait_until 90 grep -qF "$2" "$stage/$1.out"
    grep -m1 -F "$2" "$stage/$1.out" | sed "s|.*$2||"
}

# write_config BROKER_URL_AS_TOML  The rest of it is read from standard input.
write_config() {
    cat - >config.toml <<EOF
broker = { url = $1, prefix = "$prefix" }
sources = [{ queue = "$prefix-votes", declare = true }]
delivery = { allow_networks = ["127.0.0.1/32"] }
$(cat)
EOF
}

vote() { # HEART_ID USERNAME [SERVER_ID]
    printf '{"event":"heart.counted","server_id":"%s","username":"%s","heart_id":"%s"}\n' "${3:-$server_id}" "$2" "$1"
}

votes() { # FIRST LAST
    for ((number = $1; number <= $2; number++)); do vote "v$number" "Player$number"; done
}

has_count() { # COUNT STATUS
    hookhop status --db "${db:-hookhop.db}" --json | grep -q "\"$2\":$1[,}]"
}

# How many different votes a `receive --json` has accepted.
accepted_by() { # NAME
    grep -F '"status_code":200' "$stage/$1.out" | grep -oE 'heart_id\\":\\"v[0-9]+' | sort -u | wc -l
}
