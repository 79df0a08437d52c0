#!/usr/bin/env bash
# On a machine with a GPU: run every test that needs one, then print a table of speeds. Arguments go to the benchmark.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh dev
if ! .venv/bin/python -c 'import sys, torch; sys.exit(not torch.cuda.is_available())'; then
    echo "torch sees no GPU here. Check nvidia-smi, and that .venv has a CUDA build of torch." >&2
    exit 1
fi
status=0
.venv/bin/python -m pytest --cuda -q || status=$?
.venv/bin/python -m scripts.benchmarks.gpu "$@"
exit "$status"
