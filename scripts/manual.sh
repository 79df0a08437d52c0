#!/usr/bin/env bash
# Set up if need be, then build the manual in site/; a broken link is an error. With "serve", show it instead.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh dev
PATH="$PWD/.venv/bin:$PATH" NO_MKDOCS_2_WARNING=1 exec mkdocs "${1:-build}" --strict
