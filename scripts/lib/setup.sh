# Sourced by the scripts: installs what they need, and says so first.
# shellcheck shell=bash

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
tools=$root/target/tools
# shellcheck disable=SC2034 # the scripts use it
target=${CARGO_TARGET_DIR:-$root/target}
export PATH="$tools/bin:$tools/venv/bin:$tools/node_modules/.bin:$PATH"
cd "$root" || exit 1

# They may point at production.
unset "${!HOOKHOP_@}"

fail() {
    echo "error: $1" >&2
    echo "hint: $2" >&2
    exit 1
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

has() { # COMMAND, or a path
    command -v "$1" >/dev/null || { [[ $1 == /* ]] && [ -e "$1" ]; }
}

refresh_package_lists() {
    [ -n "${lists_are_fresh:-}" ] || as_root apt-get update -qq
    lists_are_fresh=yes
}

# need COMMAND:PACKAGE...  Installs the Debian package of each command that is missing.
need() {
    local pair missing=()
    for pair in "$@"; do
        has "${pair%%:*}" || missing+=("${pair##*:}")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    has apt-get || fail "this needs: ${missing[*]}" "install them with your system's package manager, and run this again"
    echo "Installing with apt-get: ${missing[*]}"
    if [[ " ${missing[*]} " == *" rabbitmq-server "* ]]; then
        echo "Debian may start its own rabbitmq-server service. Nothing here uses that one."
    fi
    refresh_package_lists
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# borrow COMMAND PACKAGE  Unpacks one program into target/tools, without its package's service.
borrow() {
    has "$1" && return
    has apt-get || fail "this needs $1" "install it (Debian's package is $2), and run this again"
    echo "Unpacking $1 from the package $2 into target/tools"
    refresh_package_lists
    mkdir -p "$tools/bin" "$tools/$2"
    (cd "$tools/$2" && apt-get download -qq "$2" 2>/dev/null && dpkg-deb -x ./*.deb .)
    mv "$(find "$tools/$2/usr/"*bin -type f -name "$1")" "$tools/bin/"
    rm -r "${tools:?}/$2"
}

# need_python PACKAGE==VERSION...  Installs them into target/tools/venv.
need_python() {
    need python3:python3
    if [ ! -x "$tools/venv/bin/pip" ]; then
        python3 -c 'import ensurepip' 2>/dev/null || need ensurepip:python3-venv
        python3 -m venv "$tools/venv"
    fi
    "$tools/venv/bin/pip" install --quiet --no-index "$@" 2>/dev/null && return
    echo "Installing with pip into target/tools: $*"
    "$tools/venv/bin/pip" install --quiet --disable-pip-version-check "$@"
}

# need_node PACKAGE@VERSION...  Installs them into target/tools/node_modules.
need_node() {
    mkdir -p "$tools"
    echo "Installing with npm into target/tools: $*"
    npm install --silent --no-audit --no-fund --prefer-offline --prefix "$tools" "$@"
}

# need_crate NAME  Builds a cargo tool into target/tools. Unoptimised, since that is much quicker.
need_crate() {
    has "$1" && return
    echo "Installing with cargo into target/tools: $1"
    CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --locked --debug --root "$tools" "$1"
}

need_compiler() {
    [ "$(uname)" = Linux ] || fail "hookhop runs only on Linux" "on this system, run: docker compose up --build"
    has cargo || fail "there is no cargo" "install Rust from https://rustup.rs"
    need cc:build-essential
}

need_rabbitmq() {
    has apt-get || has "${RABBITMQ_BIN:-/usr/lib/rabbitmq/bin}/rabbitmq-server" ||
        fail "this needs RabbitMQ 3.10 or later" "install it, and set RABBITMQ_BIN to the folder that holds rabbitmq-server"
    need "${RABBITMQ_BIN:-/usr/lib/rabbitmq/bin}/rabbitmq-server:rabbitmq-server"
}

need_postgres() {
    "$root/scripts/postgres" bin >/dev/null 2>&1 && return
    echo "Debian may start its own postgresql service. Nothing here uses that one."
    need postgres:postgresql
}

# wait_until SECONDS COMMAND...
wait_until() {
    local deadline=$((SECONDS + $1))
    until "${@:2}" >/dev/null 2>&1; do
        [ "$SECONDS" -lt "$deadline" ] || fail "waited $1 s in vain for: ${*:2}" "see the output above"
        sleep 0.2
    done
}
