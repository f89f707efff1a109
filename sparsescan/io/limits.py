"""The largest input accepted. Sizes are checked from headers, before memory is spent."""

import math
from collections.abc import Sequence

from sparsescan.errors import InputError

MOST_VALUES = 2**27  # 128 coils of 1024×1024
MOST_PIXELS = 2**24  # 4096×4096
MOST_READOUTS = 2**22
MOST_TEXT_BYTES = 2**25
BYTES_PER_VALUE = 16  # scans are held as complex doubles
MOST_BYTES = MOST_VALUES * BYTES_PER_VALUE
_BYTES_PER_READOUT = 440


def memory(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def dimensions(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape)) or "1"


def check_size(what: str, shape: Sequence[int], most: int = MOST_VALUES) -> None:
    values = math.prod(map(int, shape))
    if values > most:
        raise InputError(
            f"too large: {what} of {dimensions(shape)} would take "
            f"{memory(values * BYTES_PER_VALUE)} of memory, and the limit is {most:,} values "
            f"({memory(most * BYTES_PER_VALUE)})"
        )


def check_length(shape: Sequence[int], item_bytes: int, available: int) -> None:
    """Refuse an array that the rest of its file cannot hold."""
    needed = math.prod(shape) * item_bytes
    if available < needed:
        check_size("an array", shape)
        raise InputError(
            f"cut short: an array of {dimensions(shape)} needs {needed:,} bytes, and the file "
            f"has {available:,}"
        )


def check_readouts(count: int) -> None:
    if count > MOST_READOUTS:
        raise InputError(
            f"too large: the headers of {count:,} readouts would take "
            f"{memory(count * _BYTES_PER_READOUT)} of memory, and the limit is {MOST_READOUTS:,}"
        )


def check_plane(shape: Sequence[int]) -> None:
    """For one scan, shaped (row, column) or (coil, row, column)."""
    check_size("an image", shape[-2:], MOST_PIXELS)
    check_size("a scan", shape)
