"""The refusal of requests that cannot fit in memory, before anything is allocated."""

import os
import sys
from pathlib import Path

_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")
# Where the system cannot be asked.
_ASSUMED_MEMORY = 16 * 2**30
# Requests of fewer bytes are not worth the system calls.
_ALWAYS_FITS = 2**24


class TooLargeError(MemoryError, ValueError):
    """A request needs more memory than the machine or the stated budget has."""


def machine_memory() -> int:
    """The bytes this process may use: the least of physical memory, its container's and its own limit."""
    if sys.platform == "win32":
        return _ASSUMED_MEMORY
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    if _CGROUP_LIMIT.exists() and (text := _CGROUP_LIMIT.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limit for limit in limits if limit > 0)


def require_memory(numbers: int, what: str, remedy: str, budget: int | None = None) -> None:
    """Refuse ``numbers`` float64 values if they exceed the budget, by default a quarter of the machine.

    A quarter, since a factorisation holds several copies of its tensor.
    """
    needed = 8 * numbers
    if budget is None and needed < _ALWAYS_FITS:
        return
    allowed = machine_memory() // 4 if budget is None else budget
    if needed > allowed:
        raise TooLargeError(f"{what} needs {_size(needed)}, more than the {_size(allowed)} allowed; {remedy}")


def _size(count: int) -> str:
    if count >= 2**80:
        return f"about 2^{count.bit_length()} bytes"
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.1f} MiB"
