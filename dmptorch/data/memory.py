"""Refusing at once what cannot fit into memory."""

from __future__ import annotations

import os

from dmptorch.data.errors import InputError

_ASSUMED = 2**35  # bytes, where the system does not say


def check_memory(needed: float, what: str, remedy: str) -> None:
    """`needed` is a low estimate in bytes."""
    try:
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        installed = _ASSUMED
    if needed > installed > 0:
        sizes = f"over {needed / 2**30:,.0f} GiB of memory, and there are {installed / 2**30:,.0f}"
        raise InputError(f"{what} would take {sizes}; {remedy}")
