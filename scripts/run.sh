#!/usr/bin/env bash
# Set up if need be, then run rgess with these arguments.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
"$root/scripts/setup.sh"
exec "$root/.venv/bin/rgess" "$@"
