"""Beamformed images in the Ultrasound File Format of the USTB toolbox."""

from typing import Any, Literal

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.limits import MOST_PIXELS, check_size, dimensions
from sparsescan.io.stored import Arrays, Index, Stored

_GRIDS = (("z_axis", "x_axis"), ("depth_axis", "azimuth_axis"))


def class_of(group: Any) -> str | None:
    name = np.ravel(group.attrs.get("class", ""))[0]
    name = name.decode() if isinstance(name, bytes) else str(name)
    return name if name.startswith("uff.") else None


def beamformed_images(groups: dict[str, Any]) -> Arrays:
    found = {
        name: _image(group)
        for name, group in groups.items()
        if class_of(group) == "uff.beamformed_data" and "data" in group
    }
    if not found:
        raise InputError("this UFF file has no beamformed data; beamform channel data first")
    return found


def _image(group: Any) -> Stored:
    scan, data = group["scan"], group["data"]
    grid = next((names for names in _GRIDS if all(name in scan for name in names)), None)
    if grid is None:
        raise InputError("the UFF scan is neither linear nor a sector, so its lines are unknown")
    depth, lines = (scan[name].size for name in grid)
    parts = [data] if hasattr(data, "shape") else [data["real"], data["imag"]]
    # The axes are (pixel, channel, wave, frame), which MATLAB stores backwards.
    shape = parts[0].shape
    step = 1 if shape[0] == depth * lines else -1
    pixels, channels, waves, frames = (*shape[::step], 1, 1, 1)[:4]
    if pixels != depth * lines:
        raise InputError(f"data of {dimensions(shape)} do not fit a scan of {depth}×{lines} pixels")

    depths = Stored.of(scan[grid[0]]).load().ravel()
    order = _pixel_order(scan, depths, lines, linear=grid == _GRIDS[0])

    def fetch(index: Index) -> np.ndarray:
        taken = np.size(np.arange(frames)[index[2]])
        check_size("an array", (pixels, channels, waves, taken))
        where = (slice(None), slice(None), slice(None), index[2])[: len(shape)][::step]
        values = [part[where] if step == 1 else part[where].T for part in parts]
        joined = values[0] if len(values) == 1 else values[0] + 1j * values[1]
        images = joined.reshape(pixels, channels * waves, taken).sum(axis=1)
        images = images.reshape(depth, lines, taken, order=order)[
            :: -1 if depths[0] > depths[-1] else 1
        ]
        return images[index[0], index[1], index[2] if isinstance(index[2], slice) else 0]

    summed = f"Summed the images of {channels} channels and {waves} waves."
    return Stored(
        (depth, lines, frames),
        fetch,
        partial=True,
        axes=("row", "column", "frame"),
        kind="rf",
        notes=(summed,) if channels * waves > 1 else (),
    )


def _pixel_order(scan: Any, depths: np.ndarray, lines: int, linear: bool) -> Literal["F", "C"]:
    """ "F" if the pixels run along the depth, as MATLAB's do, or "C" if across it."""
    pixels = len(depths) * lines
    stored = [name for name in "xyz" if getattr(scan.get(name), "size", 0) == pixels]
    if "z" not in stored or min(len(depths), lines) < 2:
        return "F"
    check_size("an image", (len(depths), lines), MOST_PIXELS)
    places = np.array([scan[name][()].ravel() for name in ("z" if linear else stored)], float)
    steps = np.abs(np.diff(depths))[:, None]

    def misfit(order: Literal["F", "C"]) -> float:
        grid = places.reshape(-1, len(depths), lines, order=order)
        return float(np.abs(np.linalg.norm(np.diff(grid, axis=1), axis=0) - steps).mean())

    if np.ptp(places) and min(misfit("F"), misfit("C")) > steps.mean():
        raise InputError("the positions of the UFF scan's pixels follow neither of its axes")
    return "C" if misfit("C") < misfit("F") else "F"
