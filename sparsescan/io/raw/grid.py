"""Sort Cartesian readouts, which all run forwards, into k-space."""

from dataclasses import dataclass

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.limits import check_plane
from sparsescan.io.raw.readouts import Readouts, Space
from sparsescan.linalg.fourier import from_profile, offsets, to_profile


@dataclass(frozen=True)
class Grid:
    """The encoded matrix, and the readout's length without its oversampling."""

    partitions: int
    rows: int
    width: int
    columns: int
    # Partitions with gaps cannot be told apart, so such a volume is cut across the readout.
    across_readout: bool

    @classmethod
    def of(cls, table: np.ndarray, space: Space) -> "Grid":
        partitions, rows, width = space.matrix
        rows = _enclosing(rows, from_centre(table, "line"))
        first = table["centre_sample"]
        ends = np.concatenate([-first, table["samples"] - 1 - first])
        width = _enclosing(width or table["samples"].max(), ends)
        columns = max(1, round(width / max(space.oversampling, 1)))
        layers = len(np.unique(table["partition"]))
        if layers == 1:
            return cls(1, rows, width, columns, across_readout=False)
        partitions = _enclosing(partitions, from_centre(table, "partition"))
        pairs = len(np.unique(table[["line", "partition"]]))
        whole = layers == partitions and pairs == partitions * len(np.unique(table["line"]))
        return cls(partitions, rows, width, columns, across_readout=not whole)

    @property
    def depth(self) -> int:
        return self.columns if self.across_readout else self.partitions

    @property
    def plane(self) -> tuple[int, int]:
        return (self.partitions, self.rows) if self.across_readout else (self.rows, self.columns)

    def places(self, table: np.ndarray) -> np.ndarray:
        """The (partition, row) of each readout."""
        layers = from_centre(table, "partition") * (self.partitions > 1) + self.partitions // 2
        return np.column_stack([layers, from_centre(table, "line") + self.rows // 2])

    def holds(self, table: np.ndarray) -> np.ndarray:
        places = self.places(table)
        return np.asarray(((places >= 0) & (places < (self.partitions, self.rows))).all(axis=1))


def from_centre(table: np.ndarray, counter: str) -> np.ndarray:
    return table[counter] - table[f"centre_{counter}"]


def _enclosing(size: int, distances: np.ndarray) -> int:
    """`size`, or the smallest even length whose centred axis holds these offsets."""
    low, high = int(distances.min()), int(distances.max())
    size = int(size) or high - low + 1
    if -(size // 2) <= low and high < size - size // 2:
        return size
    return 2 * max(-low, high + 1)


def narrow(lines: np.ndarray, columns: int) -> np.ndarray:
    """Keep the middle of the field of view. Orthonormal, so white noise keeps its variance."""
    width = lines.shape[-1]
    if columns == width:
        return lines
    return from_profile(to_profile(lines)[..., width // 2 + offsets(columns)])


def sort_readouts(
    raw: Readouts, numbers: np.ndarray, grid: Grid, depth: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One slice's k-space, its mask, and how many readouts were averaged in each line."""
    if raw.volumes is None:
        data, mask, counts = _sorted(raw, numbers, grid, [depth])
        return data[0], mask, counts
    if (key := (numbers.tobytes(), grid)) not in raw.volumes:
        raw.volumes[key] = _sorted(raw, numbers, grid, list(range(grid.depth)))
    data, mask, counts = raw.volumes[key]
    return data[depth].copy(), mask, counts


def _sorted(
    raw: Readouts, numbers: np.ndarray, grid: Grid, depths: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    table = raw.table[numbers]
    if not grid.holds(table).all():
        raise InputError("some readouts lie outside the encoded matrix")
    coils = table["coils"][0]
    for plane in ((grid.rows, grid.width), (grid.partitions, grid.columns), grid.plane):
        check_plane((coils, *plane))
    data, mask = np.zeros((len(depths), coils, *grid.plane), complex), np.zeros(grid.plane, bool)
    positions = offsets(grid.columns) * grid.width / grid.columns + grid.width // 2
    rows: dict[int, dict[int, list[int]]] = {}
    for (layer, row), number in zip(grid.places(table).tolist(), numbers, strict=True):
        rows.setdefault(row, {}).setdefault(layer, []).append(number)
    # A row at a time, so that one slice of a large volume needs little more than its own memory.
    for row, layers in rows.items():
        block = np.zeros((coils, grid.partitions, grid.columns), complex)
        for layer, group in layers.items():
            line, covered = average(raw, group, grid.width)
            block[:, layer] = narrow(line, grid.columns)
        if grid.across_readout:
            data[..., row] = np.moveaxis(to_profile(block)[..., depths], -1, 0)
            mask[list(layers), row] = True
        else:
            data[:, :, row] = np.moveaxis(to_profile(block, 1)[:, depths], 1, 0)
            mask[row] = np.interp(positions, np.arange(grid.width), covered) == 1
    return data, mask, np.array([len(group) for row in rows.values() for group in row.values()])


def average(
    raw: Readouts, numbers: list[int] | np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of these readouts on a centred axis, and the part of it that they cover."""
    table = raw.table[numbers]
    total, count = np.zeros((table["coils"][0], width), complex), np.zeros(width)
    for number, row in zip(numbers, table, strict=True):
        places = np.arange(row["samples"]) + width // 2 - row["centre_sample"]
        inside = (places >= 0) & (places < width)
        total[:, places[inside]] += raw.samples(number)[:, inside]
        count[places[inside]] += 1
    return total / np.maximum(count, 1), count > 0
