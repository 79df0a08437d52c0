"""The command's standard output."""

import io
import sys


def escape_what_cannot_be_printed() -> None:
    """Redirected on Windows, it cannot encode a Greek name, and would raise."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
