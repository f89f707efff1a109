"""Format 2: a large result's image draws, at a byte a value. Smaller results stay in format 1."""

import json

import numpy as np
import xarray as xr

from sparsescan.results.tree import SAMPLE_DIMS, entry

PACKED_FORMAT = 2
_SMALLEST_PACKED = 2**25  # bytes
_NOTE = (
    "The file rounded each image draw to one of 256 levels between that pixel's extremes. Means, "
    "standard deviations and convergence maps were taken before that."
)


def packed(tree: xr.DataTree) -> xr.DataTree:
    """A copy for a file, or the tree itself if its draws are few."""
    paths = [node.path for node in tree.subtree if node.name == "image_draws"]
    if sum(tree[path]["image"].nbytes for path in paths) < _SMALLEST_PACKED:
        return tree
    tree = tree.copy()
    for path in paths:
        image = tree[path].to_dataset()["image"]
        low = image.min(SAMPLE_DIMS, skipna=False)
        step = (image.max(SAMPLE_DIMS, skipna=False) - low) / 255
        if not np.isfinite(step).all():  # a failed run is kept as it is
            continue
        levels, divisor = np.empty(image.shape, np.uint8), np.where(step > 0, step, 1)
        for index in np.ndindex(image.shape[:2]):  # a draw at a time needs no large scratch
            levels[index] = np.rint((image.values[index] - low.values) / divisor)
        tree[path] = xr.Dataset({"level": image.copy(data=levels), "low": low, "step": step})
    notes = json.dumps(list(dict.fromkeys([*entry(tree, "notes"), _NOTE])))
    tree.attrs = tree.attrs | {"sparsescan_format": PACKED_FORMAT, "notes": notes}
    return tree


def unpacked(tree: xr.DataTree) -> xr.DataTree:
    """In memory every result is laid out as format 1."""
    for node in list(tree.subtree):
        if node.name == "image_draws" and "level" in (stored := node.to_dataset()):
            image = stored["level"].values * stored["step"].values
            image += stored["low"].values
            tree[node.path] = xr.Dataset({"image": stored["level"].copy(data=image)})
    if tree.attrs["sparsescan_format"] == PACKED_FORMAT:
        tree.attrs["sparsescan_format"] = 1
    return tree
