"""Chains as groups of a result's tree, and back again so that a run can go on."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import xarray as xr

from sparsescan.errors import InputError
from sparsescan.inference.base import Record
from sparsescan.inference.chain import Chain, Moments
from sparsescan.inference.engines.base import Engine
from sparsescan.results.tree import IMAGE_DIMS, SAMPLE_DIMS, group, values_of, variable

_COUNTERS = ("image_key", "steps", "stride", "failed_solves", "best_lp")


def chain_groups(chains: list[Chain], engine: Engine) -> dict[str, xr.Dataset]:
    """The draws in the input's units, and the samplers' state. The chains give up their images."""
    first = chains[0].records[0]
    coords = {"chain": np.arange(len(chains)), "draw": np.arange(len(chains[0].records))}

    def stacked(pick: Callable[[Record], Any]) -> np.ndarray:
        array = np.array([[pick(record) for record in chain.records] for chain in chains])
        return array.astype(float) if array.dtype.kind == "f" else array

    parameters = {name: stacked(lambda r, n=name: r.parameters[n]) for name in first.parameters}  # type: ignore[misc]
    for name in parameters.keys() & engine.model.unit_powers.keys():
        parameters[name] = parameters[name] * engine.unit(name)
    stats = {name: stacked(lambda r, n=name: r.stats[n]) for name in first.stats}  # type: ignore[misc]
    groups = {
        title: xr.Dataset({n: variable(n, v, SAMPLE_DIMS) for n, v in arrays.items()}, coords)
        for title, arrays in (("posterior", parameters), ("sample_stats", stats))
    }
    return groups | {
        "sampler_state": _state_group(chains),
        "image_draws": _take_images(chains, engine),
    }


def image_draws_group(images: np.ndarray, draw_numbers: Any) -> xr.Dataset:
    return xr.Dataset(
        {"image": variable("image", images, SAMPLE_DIMS + IMAGE_DIMS)},
        {"chain": np.arange(len(images)), "draw": np.asarray(draw_numbers)},
    )


def _take_images(chains: list[Chain], engine: Engine) -> xr.Dataset:
    numbers = list(chains[0].images)
    example = chains[0].images[numbers[0]]
    images = np.empty((len(chains), len(numbers), *example.shape), example.dtype)
    for row, chain in zip(images, chains, strict=True):
        for place, number in enumerate(numbers):
            row[place] = engine.in_input_units(chain.images.pop(number))  # never hold two copies
    return image_draws_group(images, numbers)


def _state_group(chains: list[Chain]) -> xr.Dataset:
    def flatten(chain: Chain) -> dict[str, Any]:
        arrays = {name: getattr(chain, name) for name in _COUNTERS}
        if chain.watched:
            arrays["watched"] = np.array(chain.watched)
        arrays |= {f"state_{i}": leaf for i, leaf in enumerate(jax.tree.leaves(chain.state))}
        arrays |= {f"best_map_{name}": value for name, value in chain.best_maps.items()}
        for name, moments in chain.moments.items():
            arrays |= {f"{part}_{name}": value for part, value in vars(moments).items()}
        return arrays

    flat = [flatten(chain) for chain in chains]
    return xr.Dataset(
        {name: variable(name, [arrays[name] for arrays in flat], ("chain",)) for name in flat[0]}
    )


def restore_chain(tree: xr.DataTree, index: int, fresh: Chain, engine: Engine) -> Chain:
    """Chain `index` as it was left. `fresh`, a new chain, shows how its state is laid out."""

    def own(name: str) -> dict[str, np.ndarray]:
        return {str(n): values_of(v)[index] for n, v in group(tree, name).data_vars.items()}

    def named(prefix: str) -> dict[str, np.ndarray]:
        return {n.removeprefix(prefix): v for n, v in stored.items() if n.startswith(prefix)}

    stored = own("sampler_state")
    leaves, layout = jax.tree.flatten(fresh.state)
    saved = [stored[f"state_{i}"] for i in range(len(named("state_")))]
    if [leaf.shape for leaf in leaves] != [leaf.shape for leaf in saved]:
        raise InputError(
            "this result's sampler state was made by another release of sparsescan or numpyro, "
            "and cannot be continued; fit the scan again"
        )
    state = jax.tree.unflatten(
        layout, [np.asarray(new, old.dtype) for new, old in zip(saved, leaves, strict=True)]
    )
    chain = Chain(state, stored["image_key"], int(stored["steps"]))
    if tree.attrs["cut_short"] == "warm-up":
        return chain  # its one draw was not from the posterior
    chain.stride, chain.failed_solves = int(stored["stride"]), int(stored["failed_solves"])
    chain.best_lp, chain.best_maps = float(stored["best_lp"]), named("best_map_")
    chain.watched = list(stored.get("watched", ()))
    chain.moments = {
        name: Moments(int(count), stored[f"mean_{name}"], stored[f"squares_{name}"])
        for name, count in named("count_").items()
    }
    parameters, stats = own("posterior"), own("sample_stats")
    for name in parameters.keys() & engine.model.unit_powers.keys():
        parameters[name] = parameters[name] / engine.unit(name)
    chain.records = [
        Record({n: v[draw] for n, v in parameters.items()}, {n: v[draw] for n, v in stats.items()})
        for draw in range(len(stats["lp"]))
    ]
    numbers = values_of(tree["image_draws"]["draw"]).tolist()
    images = own("image_draws")["image"]
    images = (images / engine.bound.scale - engine.bound.offset).astype(images.dtype)
    chain.images = dict(zip(numbers, images, strict=True))
    return chain
