#!/usr/bin/env bash
# Make .venv and install the project into it, with the extras named in $1. Does nothing if that is already done.
set -euo pipefail
cd "$(dirname "$0")/.."
extras=${1:-}
stamp=".venv/.installed-${extras:-base}"
wanted=$({ pwd; cat pyproject.toml constraints.txt; } | cksum)
[ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && exit 0

python=${PYTHON:-python3}
if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "torch_rgess needs Python 3.11 or later. Name one, as in PYTHON=python3.12." >&2
    exit 1
fi
echo "Installing into .venv; the first time takes a few minutes." >&2
[ -x .venv/bin/pip ] || "$python" -m venv .venv
.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable ".${extras:+[$extras]}" >&2
echo "$wanted" >"$stamp"
