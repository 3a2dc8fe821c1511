#!/usr/bin/env bash
# The stack of compose.yaml as local processes: Prefect with PostgreSQL, a Dask scheduler and its
# workers, and `panelcube serve`.
#
#     deploy/local-stack.sh SCHEDULES.toml [WORKERS]
#
# Run it in the environment where panelcube is installed. Ctrl-C stops everything. A study uses
# these workers if its entry says scheduler = "tcp://127.0.0.1:8786".
#
# STATE (./panelcube-state), PREFECT_PORT (4200) and DASK_PORT (8786) may be set. Prefect falls back
# to SQLite if PostgreSQL's `initdb` is not on the PATH, or under root, as which it will not run.
set -euo pipefail
schedules="${1:?usage: local-stack.sh SCHEDULES.toml [WORKERS]}"
origin="http://127.0.0.1:${PREFECT_PORT:=4200}"
state="${STATE:-panelcube-state}"
(umask 077 && mkdir -p "$state")
state="$(cd "$state" && pwd)"

export PREFECT_HOME="$state/prefect" PREFECT_API_URL="$origin/api" DO_NOT_TRACK=1
export PREFECT_SERVER_ANALYTICS_ENABLED=false PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS="$origin"

# Each service gets a process group, so that Ctrl-C reaches only this script. It stops them last
# first: the schedules can be paused only while Prefect is up.
set -m
services=()
start() {
    "$@" </dev/null &
    services=("$!" "${services[@]}")
}
stop() {
    set +m  # or the shell would announce each end
    trap '' INT TERM
    for service in "${services[@]}"; do
        kill -INT -- "-$service" 2>/dev/null && wait "$service" || true
    done
}
trap stop EXIT
trap 'exit 130' INT TERM

# Wait until a command succeeds, unless the service that was started last has died.
await() {
    until "$@" >/dev/null 2>&1; do
        kill -0 "${services[0]}" 2>/dev/null || { echo "A service did not start; see $state." >&2; exit 1; }
        sleep 1
    done
}

if command -v initdb >/dev/null && ((EUID != 0)); then
    # Only on a socket in a folder that is yours alone, so there is no port and no password.
    [[ -d "$state/postgres" ]] || initdb --auth=trust --username=prefect "$state/postgres" >/dev/null
    start postgres -D "$state/postgres" -k "$state/postgres" -c listen_addresses= 2>"$state/postgres.log"
    await pg_isready --host "$state/postgres" --username prefect --dbname postgres
    export PREFECT_SERVER_DATABASE_CONNECTION_URL="postgresql+asyncpg://prefect@/postgres?host=$state/postgres"
else
    echo "Prefect will keep its records in SQLite." >&2
fi

start "$(dirname "$0")/local-cluster.sh" "${2:-2}" "${DASK_PORT:=8786}" >"$state/dask.log" 2>&1
start prefect server start --host 127.0.0.1 --port "$PREFECT_PORT" >"$state/prefect.log" 2>&1
await python -c "import httpx; httpx.get('$origin/api/health', trust_env=False).raise_for_status()"
echo "Prefect is at $origin, and the Dask scheduler at tcp://127.0.0.1:$DASK_PORT." >&2
start panelcube serve "$schedules"
wait "${services[0]}"
