"""The groups that come from a model's own observed sites."""

import numpy as np
import xarray as xr

from sparsescan.inference.base import Values
from sparsescan.inference.chain import Chain
from sparsescan.results.tree import SAMPLE_DIMS, values_of, variable
from sparsescan.scans.base import Scan


def add_observed_groups(
    tree: xr.DataTree, chains: list[Chain], values: Values, scan: Scan, scale: float
) -> None:
    """`values` are what the sites observe, in the model's unit, `scale`."""
    kept = set(values_of(tree["image_draws"]["draw"]).tolist())
    numbers = [number for number in chains[0].observed if number in kept]
    coords = {"chain": np.arange(len(chains)), "draw": numbers}

    def stacked(name: str) -> np.ndarray:
        return np.array([[chain.observed[number][name] for number in numbers] for chain in chains])

    units, terms = _by_unit(
        {name: stacked(f"terms_{name}") for name in values}, values, scan, scale
    )
    tree["log_likelihood"] = xr.Dataset(
        {"data": ((*SAMPLE_DIMS, "unit"), terms)}, coords | {"unit": units}, {"source": "model"}
    )
    replicates = {}
    for name, value in values.items():
        if f"replicate_{name}" not in chains[0].observed[0]:
            continue
        replicate, is_whole = stacked(f"replicate_{name}"), value.shape == scan.data.shape
        replicate = np.where(scan.measured, replicate, value) if is_whole else replicate
        if is_whole and np.allclose(value * scale, scan.data, 0, 1e-5 * np.abs(scan.data).max()):
            name, replicate = "data", replicate * np.float64(scale)
        else:
            name = f"site_{name}"
            tree[f"observed_data/{name}"] = variable(name, value)
        replicates[name] = replicates_of(name, replicate)
    if replicates:
        tree["posterior_predictive"] = xr.Dataset(replicates, coords)


def replicates_of(name: str, values: np.ndarray) -> xr.DataArray:
    """(chain, draw, ...) values, with their other axes named as in `observed_data`."""
    return variable(
        name, values, (*SAMPLE_DIMS, *(f"{name}_dim_{i}" for i in range(values.ndim - 2)))
    )


def _by_unit(
    terms: Values, values: Values, scan: Scan, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Sums over the scan's units of acquisition, as densities of the data in the input's units.

    Terms that are not laid out like the data are each a unit, and stay as the model has them.
    """
    shape, lead = scan.data.shape, next(iter(terms.values())).shape[:2]
    total = np.zeros((*lead, *shape))
    for name, one in terms.items():
        if one.shape[2:] == (*shape, 2):  # real and imaginary parts
            total += one.sum(axis=-1)
        elif one.shape[2:] in (shape, (2, *shape)):
            total += one.reshape(*lead, -1, *shape).sum(axis=2)
        else:
            flat = np.concatenate([each.reshape(*lead, -1) for each in terms.values()], axis=-1)
            counted = np.flatnonzero(flat.any(axis=(0, 1)))
            return counted, flat[..., counted]
        parts = {"f": 1, "c": 2}.get(values[name].dtype.kind, 0)
        total -= parts * values[name].size / scan.data.size * np.log(scale)
    units, labels = np.unique(scan.units()[scan.measured], return_inverse=True)
    sums = [[np.bincount(labels, draw[scan.measured]) for draw in chain] for chain in total]
    return units, np.array(sums, np.float32)
