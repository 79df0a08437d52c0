#!/usr/bin/env bash
# Set up if need be, then run the tests; arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh dev
exec .venv/bin/python -m pytest --numprocesses 2 --dist worksteal "$@"
