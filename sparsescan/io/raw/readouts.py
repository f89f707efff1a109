"""Raw MRI as scanners record it, one readout at a time, and what its formats have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.choices import Choices


class Role(IntEnum):
    IMAGE = 0
    REFERENCE = 1  # taken only to calibrate the coils
    NOISE = 2
    OTHER = 3


# `frame` is (repetition, phase, set, echo). A centre or a dwell time of 0 is unknown.
READOUT = np.dtype(
    [
        ("role", int),
        ("reverse", bool),
        ("line", int),
        ("centre_line", int),
        ("partition", int),
        ("centre_partition", int),
        ("slice", int),
        ("frame", int, 4),
        ("coils", int),
        ("samples", int),
        ("centre_sample", int),
        ("dwell", float),
    ]
)


@dataclass(frozen=True)
class Readouts:
    """A table of READOUT rows, and functions that read the row with a given number."""

    table: np.ndarray
    samples: Callable[[int], np.ndarray]  # (coil, sample)
    matrix: tuple[int, int, int]  # encoded (kz, ky, kx), with 0 for unknown
    oversampling: float
    separate_reference: bool
    positions: Callable[[int], np.ndarray] | None = None  # (sample, kx ky ...), if not Cartesian
    field_of_view: tuple[float, ...] = (0.0, 0.0)  # (y, x) in metres
    notes: tuple[str, ...] = ()

    def numbers(self, role: Role) -> np.ndarray:
        return np.flatnonzero(self.table["role"] == role)

    def stack(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct slice and frame counters of the imaging readouts."""
        imaging = self.table[self.numbers(Role.IMAGE)]
        if not len(imaging):
            raise InputError("holds no imaging readouts, only noise or calibration")
        return np.unique(imaging["slice"]), np.unique(imaging["frame"], axis=0)

    def select(self, slice_index: int, choices: Choices, notes: list[str]) -> np.ndarray:
        """The numbers of the imaging and reference readouts of one image."""
        slices, frames = self.stack()
        frame = choices.pick("frame", len(frames), notes)
        role = self.table["role"]
        in_slice = self.table["slice"] == slices[slice_index]
        wanted = (self.table["frame"] == frames[frame]).all(axis=1)
        image = in_slice & wanted & (role == Role.IMAGE)
        reference = in_slice & (wanted | self.separate_reference) & (role == Role.REFERENCE)
        if not image.any():
            raise InputError(f"frame {frame} was not acquired in slice {slice_index}")
        if skipped := np.sum(role == Role.OTHER):
            notes.append(f"Left out {skipped} navigator, correction or other non-imaging readouts.")
        numbers = np.flatnonzero(image | reference)
        if len(np.unique(self.table["coils"][numbers])) > 1:
            raise InputError("the readouts of one image differ in their number of coils")
        return numbers
