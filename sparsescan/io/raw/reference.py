"""Coil maps from readouts that are not the image's own: a reference scan, or other frames."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.choices import Doubt
from sparsescan.io.raw.grid import Grid, from_centre, sort_readouts
from sparsescan.io.raw.readouts import SET, Readouts, Role
from sparsescan.scans.calibration.centre import has_centre
from sparsescan.scans.calibration.coils import LARGEST_REACH, SMALLEST_REACH
from sparsescan.scans.calibration.reference import maps_from_reference

_SAME_CONTRAST = 0.3  # the relative difference that motion and drift may explain


def checked_reference(raw: Readouts, notes: list[str]) -> Readouts:
    """Calibration lines that are said to be part of the image must agree with its own lines."""
    numbers = raw.in_slice(None, Role.IMAGE, Role.REFERENCE)
    if raw.reference_space or not len(raw.numbers(Role.REFERENCE)):
        return raw
    own, pairs = {}, []
    for number in numbers[np.argsort(raw.table["role"][numbers], kind="stable")]:
        row = raw.table[number]
        key = (*row[["line", "partition", "coils", "samples"]].item(), *row["frame"])
        if row["role"] == Role.IMAGE:
            own[key] = number
        elif key in own:
            pairs.append((abs(row["line"] - row["centre_line"]), own[key], number))
    if not pairs:
        return raw
    image, reference = (raw.samples(number) for number in min(pairs)[1:])
    echo = np.linalg.norm(image, axis=0).argmax()  # where noise matters least
    if np.linalg.norm((image - reference)[:, echo]) <= _SAME_CONTRAST * np.linalg.norm(
        image[:, echo]
    ):
        return raw
    if raw.placeholder:
        return replace(raw, reference_space=raw.space)
    notes.append(
        Doubt(
            "The header makes the calibration lines part of the image, but they differ from the "
            "imaging lines at the same places, as a separate scan of another contrast would."
        )
    )
    return raw


class Borrowed(NamedTuple):
    maps: np.ndarray
    #: K-space and its mask, scaled to the noise of one readout of unit dwell time, if known.
    centre: tuple[np.ndarray, np.ndarray] | None


def needs_maps(raw: Readouts, mask: np.ndarray) -> bool:
    """Whether there is a separate reference scan, or the image has no centre of its own."""
    is_separate = raw.reference_space is not None and len(raw.roles[Role.REFERENCE]) > 0
    return is_separate or not has_centre(mask, SMALLEST_REACH)


def borrowed_maps(
    raw: Readouts,
    own: np.ndarray,
    mask: np.ndarray,
    grid: Grid,
    place: tuple[int, int],
    covariance: np.ndarray | None,
    notes: list[str],
) -> Borrowed | None:
    """Maps for the image of the readouts `own`, whose `place` is a slab and a depth in it."""
    (slab, depth), first = place, raw.table[own[0]]
    numbers = raw.in_slice(slab, Role.REFERENCE)
    separate = raw.reference_space is not None and len(numbers) > 0
    if not separate:
        if has_centre(mask, SMALLEST_REACH):
            return None
        numbers = raw.in_slice(slab, Role.IMAGE, Role.REFERENCE)
        numbers = numbers[grid.holds(raw.table[numbers])]
        numbers = numbers[np.abs(from_centre(raw.table[numbers], "line")) <= LARGEST_REACH]
    numbers = numbers[raw.table["coils"][numbers] == first["coils"]]
    cause = "it has no fully sampled centre from the same coils"
    try:
        zoom = (1.0, 1.0)
        if separate and len(numbers):
            raw, grid, depth, zoom = _on_own_grid(raw, numbers, grid, depth)
        for chosen, source in _choices(raw.table, numbers, first["frame"]):
            if _may_hold_centre(raw.table[chosen]):
                data, kept, counts = sort_readouts(raw, chosen, grid, depth)
                if has_centre(kept, SMALLEST_REACH):
                    maps = maps_from_reference(data, kept, mask.shape, covariance, zoom)
                    source = "the separate reference scan" if separate else source
                    notes.append(f"Estimated the coil maps from {source}.")
                    dwells = raw.table["dwell"][chosen[0]], first["dwell"]
                    factor = dwells[0] if all(dwells) else (dwells[1] or 1) * (not separate)
                    data *= np.sqrt(factor / np.mean(1 / counts))
                    comparable = factor and kept.shape == mask.shape
                    return Borrowed(maps, (data, kept) if comparable else None)
    except InputError as error:
        cause = str(error)
    if separate:
        notes.append(Doubt(f"Could not use the separate reference scan: {cause}."))
    return None


def _choices(
    table: np.ndarray, numbers: np.ndarray, frame: np.ndarray
) -> Iterator[tuple[np.ndarray, str]]:
    """Sets of readouts, from the most alike in contrast to the least."""
    frames, labels = np.unique(table["frame"][numbers], axis=0, return_inverse=True)
    for index in np.argsort(np.abs(frames - frame).sum(axis=1), kind="stable"):
        yield numbers[labels.ravel() == index], "the centre of another frame"
    same_contrast = (table["frame"][numbers, SET:] == frame[SET:]).all(axis=1)
    for pooled in (numbers[same_contrast], numbers):
        yield pooled, "the mean of the frames, whose lines are interleaved"


def _may_hold_centre(table: np.ndarray) -> bool:
    """A test that reads no samples."""
    return bool(np.isin([-1, 0, 1], from_centre(table, "line")).all())


def _on_own_grid(
    raw: Readouts, numbers: np.ndarray, grid: Grid, depth: int
) -> tuple[Readouts, Grid, int, tuple[float, float]]:
    """A separate scan's grid and depth, and its field of view over the image's along each axis."""
    assert raw.reference_space is not None
    table, space = raw.table.copy(), raw.reference_space
    power = np.array([np.linalg.norm(raw.samples(number)) for number in numbers])
    for counter in ("line", "partition"):
        # Maps do not depend on where the centre is, and a separate scan may count its own lines.
        places = table[counter][numbers]
        middle, peak = (places.min() + places.max() + 1) // 2, places[power.argmax()]
        table[f"centre_{counter}"] = middle if abs(peak - middle) <= np.ptp(places) / 4 else peak
    z, y, x = (
        its / own if its and own else 1.0
        for its, own in zip(space.field_of_view, raw.space.field_of_view, strict=True)
    )
    if not space.field_of_view[2]:
        x = space.oversampling / raw.space.oversampling
    oversampling = x * max(raw.space.oversampling, 1)
    found = Grid.of(table[numbers], replace(space, oversampling=oversampling))
    if (found.partitions > 1) != (grid.partitions > 1) or (
        found.partitions > 1 and abs(z - 1) > 0.01
    ):
        raise InputError("it covers another slab than the image")
    if grid.partitions > 1:  # the same slice needs the same steps along the axis that is cut
        width = round(grid.columns * oversampling)
        found = replace(grid, rows=found.rows, width=width)
    zoom = (1.0, y) if grid.across_readout else (y, min(oversampling, 1.0))
    return replace(raw, table=table), found, depth, zoom
