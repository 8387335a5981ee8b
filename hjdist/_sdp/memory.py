"""Refusing a problem before it exhausts the machine's memory."""

import psutil

from hjdist._util.errors import HjdistError

_ALWAYS_THERE = 2**28  # bytes, for which the machine is not asked


def fits_in_memory(size: float) -> bool:
    return size < _ALWAYS_THERE or size < psutil.virtual_memory().available


def require_memory(size: float, purpose: str) -> None:
    """`size` is in bytes."""
    if not fits_in_memory(size):
        raise HjdistError(
            f"this problem is too large: {purpose} needs about {size / 1e9:,.1f} GB of memory, and "
            f"{psutil.virtual_memory().available / 1e9:,.1f} GB is free. Use smaller matrices, or fewer constraints."
        )
