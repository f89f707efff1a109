"""The images of one file, whatever its format, and the series that they make."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.choices import Doubt
from sparsescan.io.limits import check_size
from sparsescan.scans.base import Scan
from sparsescan.scans.series import Series


@dataclass(frozen=True)
class Stack:
    """Slices × frames. What they share has been worked out, so each costs only its own reading.

    Attributes:
        take: The scan of a slice and a frame. It adds to a list of notes.
        as_stored: Lays a scan's mask out as `read` expects it for this file.
        of_planes: The slices are a 3-D scan's planes, which stand in for frames.
        voxel_size: In mm along the rows, the columns and the slices, if the file says.
        order: The slices' numbers by their position, if the file says.
    """

    slices: int
    frames: int
    take: Callable[[int, int, list[str]], Scan]
    as_stored: Callable[[np.ndarray], np.ndarray] = np.asarray
    of_planes: bool = False
    voxel_size: tuple[float, ...] | None = None
    order: tuple[int, ...] = ()

    def in_order(self) -> list[int]:
        return list(self.order or range(self.slices))

    def gather(self, slices: Sequence[int], frames: Sequence[int], notes: list[str]) -> Scan:
        """One image's scan, or the series of several slices or of several frames."""
        places = [(depth, frame) for depth in slices for frame in frames]
        if len(places) == 1:
            return self.take(*places[0], notes)
        noun, numbers = ("frame", frames) if len(frames) > 1 else ("slice", slices)
        scans: list[Scan] = []
        said: dict[int, list[str]] = {number: [] for number in numbers}
        for number, place in zip(numbers, places, strict=True):
            try:
                scans.append(self.take(*place, said[number]))
            except InputError as error:
                raise InputError(f"{noun} {number}: {error}") from error
            check_size("a series", (len(places), *scans[0].data.shape))
        notes += merged_notes(noun, said)
        return Series(_with_same_maps(scans) if noun == "frame" else scans)


def _with_same_maps(frames: list[Any]) -> list[Any]:
    """Maps that were borrowed for the frames without a centre serve those with one too."""
    has_maps = [getattr(frame, "sensitivities", None) is not None for frame in frames]
    if all(has_maps) or not any(has_maps):
        return frames
    maps = frames[has_maps.index(True)].sensitivities
    return [replace(frame, sensitivities=maps) for frame in frames]


def merged_notes(noun: str, said: Mapping[int, Sequence[str]]) -> list[str]:
    """Each kind of note once, with the first image that it is about unless it is about all."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for number, notes in said.items():
        for note in notes:
            kinds.setdefault(re.sub(r"\d[\d,.]*", "", note), []).append((number, note))
    merged = []
    for (number, note), *others in kinds.values():
        if [text for _, text in others] != [note] * (len(said) - 1):
            more = f" (and likewise {len(others)} more)" * bool(others)
            kind = Doubt if isinstance(note, Doubt) else str
            note = kind(f"{noun.capitalize()} {number}{more}: {note}")
        merged.append(note)
    return merged
