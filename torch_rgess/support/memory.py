"""How much memory there is."""

import psutil

from ..errors import InputError


def usable_memory() -> float:
    """Bytes, less a fifth for everything else."""
    available = psutil.virtual_memory().available
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):  # a container's limit
        try:
            with open(path) as file:
                available = min(available, int(file.read()))
        except (OSError, ValueError):
            continue
    return 0.8 * available


def check_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (usable := usable_memory()):
        raise InputError(f"{what} would need {needed / 1e9:,.1f} GB of memory, of {usable / 1e9:,.1f} GB. {remedy}")
