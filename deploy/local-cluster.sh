#!/usr/bin/env bash
# Keep a Dask scheduler and workers running on this machine, so that several runs share them:
#
#     deploy/local-cluster.sh [WORKERS] [PORT]
#     panelcube run study.toml --scheduler tcp://127.0.0.1:8786
#
# Run it in the environment where panelcube is installed. Ctrl-C stops everything.
set -euo pipefail
workers="${1:-2}"
port="${2:-8786}"

# Dask listens on every interface unless told otherwise, and its scheduler runs any code it is sent.
loopback=(--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0)

trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
dask scheduler "${loopback[@]}" --port "$port" &
dask worker "tcp://127.0.0.1:$port" "${loopback[@]}" --nworkers "$workers" --nthreads 1 &
wait
