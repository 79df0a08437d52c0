"""How much memory and disk this process may use."""

import ctypes
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil

from ..errors import InputError, first_line

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_memory(reserved: float = 1.0) -> float:
    """The bytes that may be used: four fifths of what the machine, a container and ``ulimit`` allow.

    That last limits address space, of which each byte in use takes ``reserved``.
    """
    process = psutil.Process()
    used = process.memory_info()
    left = [psutil.virtual_memory().available, *(limit - used.rss for limit in _cgroup_limits(CGROUPS, OWN_CGROUPS))]
    if psutil.LINUX:
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                left.append((limit - size) / reserved)
    return 0.8 * max(min(left), 0)


@cache
def _cgroup_limits(root: Path, own: Path) -> list[int]:
    """The memory limits of this process's control group and those above it, in either version of their layout."""
    groups, limits = {Path()}, []
    with suppress(OSError):
        for line in own.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers in ("", "memory"):
                leaf = Path(path.lstrip("/"))
                groups |= {leaf, *leaf.parents}
    for group in groups:
        for file in (root / group / "memory.max", root / "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return limits


def return_freed_memory() -> None:
    """Give freed heap back to the system.

    Under glibc, which keeps freed blocks of up to 32 MB, and seldom reuses those that lie between small objects.
    """
    if psutil.LINUX and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def check_memory(needed: float, what: str, remedy: str, reserved: float = 1.0) -> None:
    _check(needed, usable_memory(reserved), "memory", what, remedy)


def check_disk(folder: Path, needed: float, what: str, remedy: str) -> None:
    """Refuse what cannot fit on the disk. What ``folder`` already holds counts toward what is needed."""
    held = sum(path.stat().st_size for path in folder.glob("*/*.safetensors"))
    if (disk := shutil.disk_usage(folder)).total:  # some network file systems do not say
        _check(needed, disk.free + held, f"disk in {folder}", what, remedy)


def _check(needed: float, usable: float, kind: str, what: str, remedy: str) -> None:
    if needed > usable:
        raise InputError(f"{what} would need {needed / 1e9:,.1f} GB of {kind}, of {usable / 1e9:,.1f} GB. {remedy}")


@contextmanager
def out_of_memory_explained(what: str, remedy: str) -> Iterator[None]:
    """Turn an allocation failure that no estimate foresaw into an error with advice."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "DefaultCPUAllocator" not in str(error):
            raise
        raise InputError(f"{what} ran out of memory ({first_line(error)}). {remedy}") from None
