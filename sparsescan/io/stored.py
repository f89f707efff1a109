"""An array in a file, known by its header until it is asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sparsescan.io.limits import check_size

Index: TypeAlias = tuple[int | slice, ...]


@dataclass(frozen=True)
class Stored:
    """`axes` and `kind` are set where the format fixes them.

    `fetch` gives the values at an index with one entry an axis. `partial` says that it reads no
    more than those, so that one slice of a stack of any size can be had.
    """

    shape: tuple[int, ...]
    fetch: Callable[[Index], Any]
    partial: bool = False
    axes: tuple[str, ...] | None = None
    kind: str | None = None
    notes: tuple[str, ...] = ()
    phase_axis: int = 0  # of k-space's plane
    readout: str = "column"  # of a 3-D scan

    @classmethod
    def of(cls, values: np.ndarray, **known: Any) -> "Stored":
        """An array in memory, or mapped to it."""
        return cls(values.shape, values.__getitem__, partial=True, **known)

    @property
    def long_axes(self) -> tuple[int, ...]:
        """The shape without its axes of length 1."""
        return tuple(size for size in self.shape if size != 1)

    @property
    def long_places(self) -> list[int]:
        """Where those axes are."""
        return [axis for axis, size in enumerate(self.shape) if size != 1]

    def is_real(self) -> bool:
        return all(self.shape) and not np.iscomplexobj(self.load((0,) * len(self.shape)))

    def load(self, index: Index | None = None) -> np.ndarray:
        index = index or (slice(None),) * len(self.shape)
        kept = [n for n, part in zip(self.shape, index, strict=True) if isinstance(part, slice)]
        check_size("an array", kept if self.partial else self.shape)
        values = np.asarray(self.fetch(index))
        if values.dtype.names:  # HDF5 keeps complex numbers as pairs, under various names
            real, imaginary = sorted(values.dtype.names, key=lambda name: name[0] in "iI")
            return values[real] + 1j * values[imaginary]
        return np.array(values)  # a copy, which outlives the file


Arrays: TypeAlias = dict[str, Stored]


def holds_numbers(dtype: np.dtype) -> bool:
    if dtype.names:
        initials = sorted(name[0].lower() for name in dtype.names)
        return initials == ["i", "r"] and all(dtype[name].kind in "iuf" for name in dtype.names)
    return dtype.kind in "biufc"
