"""Sort Cartesian readouts into k-space."""

from dataclasses import dataclass, replace

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.choices import Choices
from sparsescan.io.limits import check_plane
from sparsescan.io.raw.readouts import Readouts, Role
from sparsescan.linalg.fourier import offsets
from sparsescan.scans.calibration.gaps import compact
from sparsescan.scans.calibration.noise import sample_covariance
from sparsescan.scans.kspace import KSpace


@dataclass(frozen=True)
class _Grid:
    """The encoded matrix, and the readout's length without its oversampling."""

    partitions: int
    rows: int
    width: int
    columns: int
    # Partitions with gaps cannot be told apart, so such a volume is cut across the readout.
    across_readout: bool

    @property
    def depth(self) -> int:
        return self.columns if self.across_readout else self.partitions

    @property
    def plane(self) -> tuple[int, int]:
        return (self.partitions, self.rows) if self.across_readout else (self.rows, self.columns)


def count_slices(raw: Readouts) -> int:
    return len(raw.stack()[0]) * _grid(raw).depth


def cartesian_scan(raw: Readouts, choices: Choices, notes: list[str]) -> KSpace:
    grid = _grid(raw)
    slab, depth = divmod(choices.pick("slice", count_slices(raw), notes), grid.depth)
    numbers = raw.select(slab, choices, notes)
    imaging = raw.table["role"][numbers] == Role.IMAGE
    image, reference = numbers[imaging], numbers[~imaging]
    if len(np.unique(raw.table["line"][image])) < 2:
        raise InputError("every readout has the same line number, so k-space cannot be sorted")
    if len(reference) and not raw.separate_reference:
        taken = set(_places(raw.table[image], grid))
        new = [place not in taken for place in _places(raw.table[reference], grid)]
        image = np.concatenate([image, reference[new]])
        notes.append(f"Used {sum(new)} calibration readouts as measurements too.")
    notes += _describe(raw.table[image], grid)
    data, mask, variance = _sort(raw, image, grid, depth, notes)
    covariance = _noise_covariance(raw, image[0], grid, notes)
    covariance = None if covariance is None else variance * covariance
    maps = None
    if len(reference) and raw.separate_reference and len(data) > 1:
        # Its contrast differs from the image's, so it cannot stand in for missing lines.
        maps = _reference_maps(raw, reference, grid, depth, notes)
    data = data[0] if len(data) == 1 else data
    return KSpace(data, compact(mask), noise_covariance=covariance, sensitivities=maps)


def _reference_maps(
    raw: Readouts, numbers: np.ndarray, grid: _Grid, depth: int, notes: list[str]
) -> np.ndarray | None:
    table = raw.table.copy()
    for counter in ("line", "partition"):  # a separate scan may count from its own first line
        places = table[counter][numbers]
        table[f"centre_{counter}"] = (places.min() + places.max() + 1) // 2
    try:
        data, mask, _ = _sort(replace(raw, table=table), numbers, grid, depth, [])
        maps = KSpace(data, mask).calibrated().sensitivities
    except InputError as error:
        notes.append(f"Could not use the separate reference scan: {error}.")
        return None
    notes.append("Estimated the coil maps from the separate reference scan.")
    return maps


def _from_centre(table: np.ndarray, counter: str, size: int) -> np.ndarray:
    assumed = (size or table[counter].max() + 1) // 2
    centre = table[f"centre_{counter}"]
    return table[counter] - np.where(centre > 0, centre, assumed)


def _first_sample(table: np.ndarray) -> np.ndarray:
    """How far before the centre of k-space each readout starts, once it runs forwards."""
    centre, length = table["centre_sample"], table["samples"]
    # A symmetric echo lies half a sample off the grid either way, and is simply flipped.
    return np.where(table["reverse"] & (centre != length // 2), length - 1 - centre, centre)


def _enclosing(size: int, distances: np.ndarray) -> int:
    """`size`, or the smallest even length whose centred axis holds these offsets."""
    low, high = int(distances.min()), int(distances.max())
    if -(size // 2) <= low and high < size - size // 2:
        return size
    return 2 * max(-low, high + 1)


def _grid(raw: Readouts) -> _Grid:
    raw.stack()
    table = raw.table[raw.numbers(Role.IMAGE)]
    partitions, rows, width = raw.matrix
    rows = _enclosing(rows or table["line"].max() + 1, _from_centre(table, "line", rows))
    first = _first_sample(table)
    width = _enclosing(
        width or table["samples"].max(), np.concatenate([-first, table["samples"] - 1 - first])
    )
    columns = max(1, round(width / max(raw.oversampling, 1)))
    layers = len(np.unique(table["partition"]))
    if layers == 1:
        return _Grid(1, rows, width, columns, across_readout=False)
    partitions = _enclosing(partitions or layers, _from_centre(table, "partition", partitions))
    pairs = len(np.unique(table[["line", "partition"]]))
    whole = layers == partitions and pairs == partitions * len(np.unique(table["line"]))
    return _Grid(partitions, rows, width, columns, across_readout=not whole)


def _places(table: np.ndarray, grid: _Grid) -> list[tuple[int, int]]:
    rows = _from_centre(table, "line", grid.rows) + grid.rows // 2
    layers = _from_centre(table, "partition", grid.partitions) + grid.partitions // 2
    layers = layers if grid.partitions > 1 else np.zeros_like(rows)
    if min(rows.min(), layers.min()) < 0 or rows.max() >= grid.rows:
        raise InputError("some readouts lie outside the encoded matrix")
    return list(zip(layers.tolist(), rows.tolist(), strict=True))


def _narrow(lines: np.ndarray, columns: int) -> np.ndarray:
    """Keep the middle of the field of view. Orthonormal, so white noise keeps its variance."""
    width = lines.shape[-1]
    if columns == width:
        return lines
    profile = np.fft.ifft(np.fft.ifftshift(lines, -1), norm="ortho")
    kept = profile[..., np.fft.ifftshift(offsets(columns))]
    return np.fft.fftshift(np.fft.fft(kept, norm="ortho"), -1)


def _sort(
    raw: Readouts, numbers: np.ndarray, grid: _Grid, depth: int, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, float]:
    """K-space, its mask, and its mean noise variance relative to one readout's."""
    table = raw.table[numbers]
    check_plane((table["coils"][0], grid.rows, grid.width))
    check_plane((table["coils"][0], *grid.plane))
    data = np.zeros((table["coils"][0], *grid.plane), complex)
    mask = np.zeros(grid.plane, bool)
    # One row of the inverse Fourier transform along the third axis gives one slice.
    phases = np.exp(2j * np.pi * offsets(grid.depth) * offsets(grid.depth)[depth] / grid.depth)
    weights = phases / np.sqrt(grid.depth)
    positions = offsets(grid.columns) * grid.width / grid.columns + grid.width // 2
    repeats: dict[tuple[int, int], list[int]] = {}
    for place, number in zip(_places(table, grid), numbers, strict=True):
        repeats.setdefault(place, []).append(number)
    for (layer, row), group in repeats.items():
        line, covered = _average(raw, group, grid.width)
        line = _narrow(line, grid.columns)
        if grid.across_readout:
            data[:, layer, row], mask[layer, row] = line @ weights, True
        else:
            data[:, row] += line * weights[layer]
            mask[row] = np.interp(positions, np.arange(grid.width), covered) == 1
    counts = np.array([len(group) for group in repeats.values()])
    if counts.min() < counts.max():
        notes.append(
            f"Averaged {counts.min()} to {counts.max()} readouts a line; the models take every "
            "line to be equally noisy."
        )
    elif counts[0] > 1:
        notes.append(f"Averaged {counts[0]} readouts a line.")
    return data, mask, float(np.mean(1 / counts))


def _average(raw: Readouts, numbers: list[int], width: int) -> tuple[np.ndarray, np.ndarray]:
    table = raw.table[numbers]
    total, count = np.zeros((table["coils"][0], width), complex), np.zeros(width)
    for number, row, first in zip(numbers, table, _first_sample(table), strict=True):
        start = width // 2 - first
        span = slice(start, start + row["samples"])
        if start < 0 or span.stop > width:
            raise InputError("some readouts are longer than the encoded matrix")
        total[:, span] += raw.samples(number)[:, :: -1 if row["reverse"] else 1]
        count[span] += 1
    return total / np.maximum(count, 1), count > 0


def _noise_covariance(
    raw: Readouts, imaging: int, grid: _Grid, notes: list[str]
) -> np.ndarray | None:
    like, numbers = raw.table[imaging], raw.numbers(Role.NOISE)
    if not len(numbers):
        return None
    pieces = []
    for number in numbers[raw.table["coils"][numbers] == like["coils"]]:
        noise, dwell = raw.samples(number).astype(complex), raw.table["dwell"][number]
        # The receiver's filter rolls off in the part of the band that oversampling discards.
        noise = _narrow(noise, max(1, round(noise.shape[1] * grid.columns / grid.width)))
        pieces.append(noise * (np.sqrt(dwell / like["dwell"]) if dwell and like["dwell"] else 1))
    samples = np.concatenate(pieces, axis=1) if pieces else np.zeros((0, 0))
    if not samples.any() or not np.isfinite(samples).all():
        notes.append("Ignored the noise scan, which is blank, not finite or from other coils.")
        return None
    timed = like["dwell"] and raw.table["dwell"][numbers].all()
    scaling = (
        "scaled to the image's dwell time" if timed else "assumed to share the image's dwell time"
    )
    notes.append(f"Took the noise covariance from {samples.shape[1]:,} noise samples, {scaling}.")
    return sample_covariance(samples)


def _describe(table: np.ndarray, grid: _Grid) -> list[str]:
    notes = []
    if grid.columns < grid.width:
        notes.append(f"Removed readout oversampling: {grid.width} samples became {grid.columns}.")
    if table["samples"].min() < grid.width:
        notes.append("Placed short readouts by their centre sample, and left the rest empty.")
    if not table["centre_line"].all():
        notes.append("The header gives no centre line; took the middle of the matrix.")
    if table["reverse"].any():
        notes.append("Flipped reversed readouts, with no phase correction: EPI may show a ghost.")
    if grid.across_readout:
        notes.append("A 3-D scan with gaps in kz: slices run along the readout, in (kz, ky).")
    elif grid.partitions > 1:
        notes.append("A 3-D scan: slices come from a Fourier transform along kz.")
    return notes
