"""The slices and frames of a raw file, with the user's mask and maps."""

import math
from dataclasses import replace

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.arrays.companions import Given, arrange_maps
from sparsescan.io.arrays.layout import Layout
from sparsescan.io.arrays.scans import masked
from sparsescan.io.choices import ALL, Choices
from sparsescan.io.limits import MOST_VALUES
from sparsescan.io.raw.cartesian import arranged, cartesian_scan
from sparsescan.io.raw.grid import Grid
from sparsescan.io.raw.noncartesian import noncartesian_scan
from sparsescan.io.raw.readouts import Readouts, Role
from sparsescan.io.stack import Stack
from sparsescan.scans.base import Scan, checked_mask
from sparsescan.scans.calibration.gaps import compact


def raw_stack(raw: Readouts, choices: Choices, given: Given, notes: list[str]) -> Stack:
    laid_out = choices.variable or choices.axes or choices.centred is False
    if laid_out or choices.kind == "rf" or "matrix" in given:
        raise InputError(
            "this is raw MRI, whose header gives its layout: it takes no kind, variable, axes, "
            "centred or matrix"
        )
    grid = None
    if raw.positions is None:
        raw, grid = arranged(raw, choices, notes)
    slabs, frames = map(len, raw.stack())
    of_planes = bool(grid and grid.partitions > 1 and slabs == 1 and choices.wants_planes(frames))
    grid = replace(grid, across_readout=True) if grid and of_planes else grid
    slices = slabs * (grid.depth if grid else 1)
    if grid and grid.depth > 1 and (of_planes or choices.slice == ALL):
        size = math.prod((grid.depth, *grid.plane)) * int(raw.table["coils"].max())
        fits = size * (frames if choices.frame == ALL else 1) <= MOST_VALUES
        raw = replace(raw, volumes={} if fits else None)
    # The maps that a slice borrows serve all its frames. With the user's, it needs none.
    borrowed: dict | None = None if "sensitivities" in given else {}

    def take(number: int, frame: int, notes: list[str]) -> Scan:
        scan: Scan
        if grid:
            is_lead = (number, frame) == choices.lead(slices, frames)
            scan = cartesian_scan(raw, grid, number, frame, borrowed, is_lead, notes)
        else:
            scan = noncartesian_scan(raw, number, frame, borrowed, notes)
        coils, shape = scan.num_coils, scan.image_shape if grid else scan.mask.shape
        if "mask" in given:
            roles = ("slice", "frame", "row", "column")
            own = Layout.of((slices, frames, *shape), roles).mask_of(given["mask"], number, frame)
            if grid:
                kept = masked(own, scan.data, 0, "kspace", choices, notes)
                scan = replace(scan, mask=compact(kept & scan.measured.reshape(-1, *shape)[0]))
            else:
                scan = replace(scan, mask=_on_path(own.values, shape) & scan.mask)
        if "sensitivities" in given:
            roles = ("slice", "coil", "row", "column")
            layout = Layout.of((slices, coils, *scan.image_shape), roles)
            maps = layout.maps_of(given["sensitivities"].values, number, frame)
            wanted = (coils,) * (coils > 1) + scan.image_shape
            scan = replace(scan, sensitivities=arrange_maps(maps, wanted))
        return scan

    order, spacing = _positions(raw) if slices == slabs else ((), 0.0)
    sizes = _voxel_size(raw, grid, spacing if choices.slice == ALL else 0.0)
    return Stack(slices, frames, take, of_planes=of_planes, voxel_size=sizes, order=order)


def _on_path(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if np.squeeze(mask).shape != tuple(size for size in shape if size != 1):
        raise InputError(
            f"this scan has a trajectory, so its mask must be shaped like one coil's samples, "
            f"{shape}, not {mask.shape}"
        )
    return checked_mask(mask).reshape(shape)


def _positions(raw: Readouts) -> tuple[tuple[int, ...], float]:
    """The order of slices that lie along a line, and their spacing in mm if that is even."""
    imaging = raw.table[raw.numbers(Role.IMAGE)]
    places = imaging["position"][np.unique(imaging["slice"], return_index=True)[1]]
    heading = places[-1] - places[0]
    if not heading.any() or not np.isfinite(places).all():
        return (), 0.0
    along = places @ heading / np.linalg.norm(heading)
    steps = np.diff(np.sort(along))
    spacing = float(steps.mean()) if np.ptp(steps) < 0.01 * steps.mean() else 0.0
    return tuple(np.argsort(along, kind="stable").tolist()), spacing


def _voxel_size(raw: Readouts, grid: Grid | None, spacing: float) -> tuple[float, ...] | None:
    counts = (grid.partitions, grid.rows, grid.width) if grid else (1, *raw.space.matrix[1:])
    z, y, x = 1e3 * np.divide(raw.space.field_of_view, np.maximum(counts, 1))
    if grid:
        x *= grid.width / grid.columns / max(raw.space.oversampling, 1)
    sizes = (z, y, x) if grid and grid.across_readout else (y, x, spacing or z or 1.0)
    return tuple(map(float, sizes)) if all(sizes) else None
