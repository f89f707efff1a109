"""Beamformed images in the Ultrasound File Format of the USTB toolbox."""

from typing import Any

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.limits import check_size, dimensions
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

    def fetch(index: Index) -> np.ndarray:
        taken = np.size(np.arange(frames)[index[2]])
        check_size("an array", (pixels, channels, waves, taken))
        where = (slice(None), slice(None), slice(None), index[2])[: len(shape)][::step]
        values = [part[where] if step == 1 else part[where].T for part in parts]
        joined = values[0] if len(values) == 1 else values[0] + 1j * values[1]
        images = joined.reshape(lines, depth, channels * waves, taken).sum(axis=2).swapaxes(0, 1)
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
