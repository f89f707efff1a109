"""Raw MRI as scanners record it, one readout at a time, and what its formats have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from sparsescan.errors import InputError

MULTIBAND = (
    "this is a multiband (simultaneous multi-slice) scan: each readout holds the sum of several "
    "slices, which are not separated here"
)


class Role(IntEnum):
    IMAGE = 0
    REFERENCE = 1  # taken only to calibrate the coils
    NOISE = 2
    OTHER = 3
    NAVIGATOR = 4  # taken to compare the phase of forward and reversed readouts


#: Where each counter lies in a readout's `frame`. The last two are set by `raw.repeats`.
REPETITION, PHASE, SET, ECHO, FREE, REPEAT = range(6)
# A centre or a dwell time of 0 is unknown.
READOUT = np.dtype(
    [
        ("role", int),
        ("reverse", bool),
        ("line", int),
        ("centre_line", int),
        ("partition", int),
        ("centre_partition", int),
        ("slice", int),
        ("position", np.float32, 3),  # of the slice's middle, in mm
        ("frame", int, 6),
        ("free", np.uint16, 8),  # counters whose meaning is the sequence's own
        ("average", int),
        ("segment", int),
        ("coils", int),
        ("skipped", int, 2),  # invalid samples at the start and at the end, as they were recorded
        ("samples", int),  # without those
        ("centre_sample", int),  # among the valid samples, once they run forwards
        ("dwell", float),
        ("ramped", bool),  # whether `Readouts.ramps` gives its positions
        ("off_centre", float),  # the image's shift along the readout, in encoded fields of view
    ]
)


@dataclass(frozen=True)
class Space:
    """What the header says was encoded, with 0 for unknown."""

    matrix: tuple[int, int, int] = (0, 0, 0)  # (kz, ky, kx)
    oversampling: float = 1.0
    field_of_view: tuple[float, ...] = (0.0, 0.0, 0.0)  # (z, y, x) in metres, with oversampling


@dataclass(frozen=True)
class Readouts:
    """A table of READOUT rows, and functions that read the row with a given number.

    Attributes:
        samples: The valid samples, (coil, sample).
        reference_space: Set if the reference readouts are a scan of their own.
        positions: (sample, kx ky ...), if the scan is not Cartesian.
        ramps: The kx of each sample in steps of the encoded matrix, where they are uneven.
        has_path: The file holds its own trajectory.
        placeholder: The header is a stand-in, as Pulseq's is, and may not describe the readouts.
        from_sequence: The path, or the counters and centres, came from a sequence's gradients.
        sequence_marks: The name and the hash of the Pulseq file, where the header has them.
        volumes: Set to keep 3-D scans once they are sorted, where all their slices are wanted.
    """

    table: np.ndarray
    samples: Callable[[int], np.ndarray]
    space: Space
    reference_space: Space | None = None
    positions: Callable[[int], np.ndarray] | None = None
    ramps: Callable[[int], np.ndarray] | None = None
    has_path: bool = False
    placeholder: bool = False
    from_sequence: bool = False
    sequence_marks: tuple[str, str] = ("", "")
    notes: tuple[str, ...] = ()
    volumes: dict | None = None

    def numbers(self, *roles: Role) -> np.ndarray:
        return np.flatnonzero(np.isin(self.table["role"], roles))

    def stack(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct slice and frame counters of the imaging readouts."""
        imaging = self.table[self.numbers(Role.IMAGE)]
        if not len(imaging):
            raise InputError("holds no imaging readouts, only noise or calibration")
        return np.unique(imaging["slice"]), np.unique(imaging["frame"], axis=0)

    def in_slice(self, index: int | None, *roles: Role) -> np.ndarray:
        """The numbers of these readouts in every frame of a slice: by default the middle one."""
        numbers, slices = self.numbers(*roles), self._slices
        wanted = slices[len(slices) // 2 if index is None else index]
        return numbers[self.table["slice"][numbers] == wanted]

    @cached_property
    def _slices(self) -> np.ndarray:
        return self.stack()[0]

    @cached_property
    def _images(self) -> dict[tuple[int, int], np.ndarray]:
        """The numbers of each slice's readouts in each frame, found in one pass over them all."""
        slices, frames = self.stack()
        slice_of = {counter: index for index, counter in enumerate(slices.tolist())}
        frame_of = {tuple(counters): index for index, counters in enumerate(frames.tolist())}
        numbers = self.numbers(Role.IMAGE, *[Role.REFERENCE] * (not self.reference_space))
        found: dict = {}
        columns = (self.table[name][numbers].tolist() for name in ("slice", "frame"))
        for number, counter, counters in zip(numbers, *columns, strict=True):
            place = slice_of.get(counter), frame_of.get(tuple(counters))
            found.setdefault(place, []).append(number)
        return {place: np.array(own) for place, own in found.items()}

    @cached_property
    def roles(self) -> dict[Role, np.ndarray]:
        """The numbers by role, for use once the table is final."""
        return {role: self.numbers(role) for role in Role}

    def select(self, slice_index: int, frame: int, notes: list[str]) -> np.ndarray:
        """The numbers of one image's readouts, with the reference readouts that are part of it."""
        numbers = self._images.get((slice_index, frame), np.zeros(0, int))
        if Role.IMAGE not in self.table["role"][numbers]:
            raise InputError(f"frame {frame} was not acquired in slice {slice_index}")
        if skipped := len(self.roles[Role.OTHER]) + len(self.roles[Role.NAVIGATOR]):
            notes.append(f"Left out {skipped} navigator, correction or other non-imaging readouts.")
        if len(np.unique(self.table["coils"][numbers])) > 1:
            raise InputError("the readouts of one image differ in their number of coils")
        return numbers


def place_samples(table: np.ndarray, length: np.ndarray, centre: np.ndarray, width: int) -> None:
    """Fill in `samples` and `centre_sample` from a header's, which count invalid samples too."""
    before, after = table["skipped"].T
    table["samples"] = kept = length - before - after
    if (kept[table["role"] == Role.IMAGE] < 0).any():
        raise InputError("some readouts mark more samples as invalid than they hold")
    centre = np.where(centre > 0, centre, length // 2)
    recorded, flipped = centre - before, centre - after
    # Scanners give a symmetric echo the same centre in both directions, and it is simply flipped.
    fills = (kept == width) & ((recorded == kept // 2) | (flipped == kept // 2))
    symmetric = (centre == length // 2) & (kept != width)
    table["centre_sample"] = np.select(
        [~table["reverse"], fills, symmetric], [recorded, kept // 2, flipped], kept - 1 - recorded
    )


def valid_samples(row: np.void) -> slice:
    return slice(row["skipped"][0], row["skipped"][0] + max(row["samples"], 0))


def occurrences(*columns: np.ndarray) -> np.ndarray:
    """For each row of these columns, how many rows before it are the same."""
    groups = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(groups, kind="stable")
    counts = np.empty_like(order)
    counts[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return counts
