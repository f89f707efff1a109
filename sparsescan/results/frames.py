"""One result for a series whose frames were each fitted alone."""

import json

import numpy as np
import xarray as xr

from sparsescan.results.descriptions import scan_groups
from sparsescan.results.tree import SAMPLE_DIMS, entry, group, values_of
from sparsescan.scans.series import Series


def frame_trees(tree: xr.DataTree) -> list[xr.DataTree]:
    """The frames' own results; none unless they were fitted alone."""
    held = tree.children["frames"].children if "frames" in tree.children else {}
    return [held[str(index)] for index in range(len(held))]


def joined(trees: list[xr.DataTree], series: Series, noise_variances: list) -> xr.DataTree:
    """Each frame's result stays whole under "frames", and the usual groups gain their axis."""
    groups = {
        name: _stacked([group(tree, name) for tree in trees])
        for name in ("image_summary", "image_convergence", "model_maps")
        if name in trees[0].children
    }
    if "image_draws" in trees[0].children:
        groups |= _common_draws(trees)
    constants = {}
    if all(noise_variances):
        constants["noise_variance"] = mean = np.mean(noise_variances)
        series = series._changed(_noise_levels=np.array(noise_variances) / mean)
    converged = min(tree["optimiser"].attrs["converged"] for tree in trees)
    groups |= scan_groups(series) | {
        "constant_data": xr.Dataset(constants),
        "optimiser": xr.Dataset(attrs={"converged": converged}),
    }
    whole = xr.DataTree.from_dict(groups | {f"frames/{i}": tree for i, tree in enumerate(trees)})
    note = (
        f"'{entry(trees[0], 'model')['name']}' has no joint form for this series, so each frame "
        "was fitted alone, and learned nothing from the others."
    )
    notes = [note, *series.notes, *(text for tree in trees for text in entry(tree, "notes"))]
    stops = {tree.attrs["cut_short"] for tree in trees}
    whole.attrs = trees[0].attrs | {
        "notes": json.dumps(list(dict.fromkeys(notes))),
        "problems": "[]",
        "cut_short": next(stop for stop in ("warm-up", "sampling", "no") if stop in stops),
        "failed_solves": sum(tree.attrs["failed_solves"] for tree in trees),
        "seconds": sum(tree.attrs["seconds"] for tree in trees),
    }
    return whole


def _stacked(each: list[xr.Dataset]) -> xr.Dataset:
    """The values that have one shape in every frame."""
    names = [
        name
        for name, first in each[0].data_vars.items()
        if all(name in one and one[name].shape == first.shape for one in each)
    ]
    stack = (
        xr.concat([one[names] for one in each], "frame", join="override") if names else each[0][[]]
    )
    return stack.transpose(*SAMPLE_DIMS, ..., missing_dims="ignore")


def _common_draws(trees: list[xr.DataTree]) -> dict[str, xr.Dataset]:
    """The frames are independent, so any evenly spaced draws of each make draws of the series."""
    count = min(tree["image_draws"].sizes["draw"] for tree in trees)

    def taken(name: str) -> xr.Dataset:
        each = []
        for tree in trees:
            numbers = values_of(tree["image_draws"]["draw"])
            chosen = group(tree, name).sel(draw=numbers[np.arange(count) * len(numbers) // count])
            each.append(chosen.assign_coords(draw=np.arange(count)))
        return _stacked(each)

    groups = {"image_draws": taken("image_draws")}
    if "sample_stats" in trees[0].children:
        groups["sample_stats"] = taken("sample_stats")[["lp"]].sum("frame")
        if group(trees[0], "posterior"):
            groups["posterior"] = taken("posterior")
    return groups
