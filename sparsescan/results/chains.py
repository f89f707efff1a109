"""Chains as groups of a result's tree, and back again so that a run can go on."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import xarray as xr

from sparsescan._threads import thread_map
from sparsescan.inference.base import Record, Values
from sparsescan.inference.chain import Chain, Moments
from sparsescan.inference.engines.base import Engine
from sparsescan.inference.runner import Stage
from sparsescan.results.tree import SAMPLE_DIMS, group, image_dims, prefixed, values_of, variable

_COUNTERS = ("steps", "stride", "failed_solves", "best_lp")


def chain_groups(chains: list[Chain], engine: Engine) -> dict[str, xr.Dataset]:
    """The draws in the input's units, and the samplers' state. The chains give up their images."""
    first = chains[0].records[0]
    coords = {"chain": np.arange(len(chains)), "draw": np.arange(len(chains[0].records))}

    def stacked(pick: Callable[[Record], Any]) -> np.ndarray:
        array = np.array([[pick(record) for record in chain.records] for chain in chains])
        return array.astype(float) if array.dtype.kind == "f" else array

    parameters = {name: stacked(lambda r, n=name: r.parameters[n]) for name in first.parameters}  # type: ignore[misc]
    for name in parameters.keys() & engine.bound.units.keys():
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
        {"image": variable("image", images, SAMPLE_DIMS + image_dims(images.ndim - 2))},
        {"chain": np.arange(len(images)), "draw": np.asarray(draw_numbers)},
    )


def _take_images(chains: list[Chain], engine: Engine) -> xr.Dataset:
    numbers = list(chains[0].images)
    example = chains[0].images[numbers[0]]
    images = np.empty((len(chains), len(numbers), *example.shape), example.dtype)

    def take(index: int) -> None:
        for place, number in enumerate(numbers):  # never hold two copies
            images[index, place] = engine.in_input_units(chains[index].images.pop(number))

    thread_map(take, range(len(chains)))
    return image_draws_group(images, numbers)


def flatten(chain: Chain) -> Values:
    """All of a chain but its records and images."""
    arrays = {name: getattr(chain, name) for name in ("image_key", *_COUNTERS)}
    if chain.watched:
        arrays["watched"] = np.array(chain.watched)
    if chain.observed:
        arrays |= {"observed_stride": chain.observed_stride, "observed_at": list(chain.observed)}
        for name in chain.observed[0]:
            arrays[f"site_{name}"] = [values[name] for values in chain.observed.values()]
    arrays |= {f"state_{i}": leaf for i, leaf in enumerate(jax.tree.leaves(chain.state))}
    arrays |= {f"best_map_{name}": value for name, value in chain.best_maps.items()}
    for name, moments in chain.moments.items():
        arrays |= {f"{part}_{name}": value for part, value in vars(moments).items()}
    return arrays


def _state_group(chains: list[Chain]) -> xr.Dataset:
    flat = [flatten(chain) for chain in chains]
    return xr.Dataset(
        {name: variable(name, [arrays[name] for arrays in flat], ("chain",)) for name in flat[0]}
    )


def restore_chains(
    tree: xr.DataTree, chains: list[Chain], engine: Engine, first: Stage
) -> tuple[Stage, tuple[str, ...]]:
    """Turn new chains into those of a result. Gives the stage that goes on, and notes."""
    saved = group(tree, "sampler_state").attrs.get("stage")
    is_warm, wanted = tree.attrs["cut_short"] != "warm-up", engine.settings.num_samples
    if saved is None or not all(_restore(tree, i, c, engine) for i, c in enumerate(chains)):
        return first, (
            "The earlier result's sampler state was made by another release of sparsescan or "
            "numpyro, so the chains were started again, and every draw here is new.",
        )
    stage, chain = Stage(*map(int, saved)), chains[0]
    if is_warm and wanted:
        stage = stage._replace(last=chain.steps + wanted - len(chain.records))
    return (stage if is_warm else first), ()


def _restore(tree: xr.DataTree, index: int, chain: Chain, engine: Engine) -> bool:
    def own(name: str) -> dict[str, np.ndarray]:
        return {str(n): values_of(v)[index] for n, v in group(tree, name).data_vars.items()}

    if tree.attrs["cut_short"] == "warm-up":
        return True  # its one draw was not from the posterior, and warm-up is short
    if not unflatten(chain, own("sampler_state")):
        return False
    parameters = {
        n: v / engine.unit(n) if n in engine.bound.units else v for n, v in own("posterior").items()
    }
    chain.records = records_of(parameters, own("sample_stats"))
    numbers = values_of(tree["image_draws"]["draw"]).tolist()
    images = own("image_draws")["image"]
    images = (images / engine.bound.scale - engine.bound.offset).astype(images.dtype)
    chain.images = dict(zip(numbers, images, strict=True))
    return True


def records_of(parameters: Values, stats: Values) -> list[Record]:
    return [
        Record({n: v[draw] for n, v in parameters.items()}, {n: v[draw] for n, v in stats.items()})
        for draw in range(len(stats.get("lp", ())))
    ]


def unflatten(chain: Chain, stored: Values) -> bool:
    """The inverse of `flatten`, into a new chain. False if the state is laid out otherwise."""
    leaves, layout = jax.tree.flatten(chain.state)
    saved = [stored[f"state_{i}"] for i in range(len(prefixed(stored, "state_")))]
    if [leaf.shape for leaf in leaves] != [leaf.shape for leaf in saved]:
        return False
    arrays = [jax.numpy.asarray(new, old.dtype) for new, old in zip(saved, leaves, strict=True)]
    chain.state, chain.image_key = jax.tree.unflatten(layout, arrays), stored["image_key"]
    for name in _COUNTERS:
        setattr(chain, name, stored[name].item())
    chain.best_maps, chain.watched = prefixed(stored, "best_map_"), list(stored.get("watched", ()))
    chain.observed_stride, sites = int(stored.get("observed_stride", 1)), prefixed(stored, "site_")
    chain.observed = {
        int(number): {name: values[place] for name, values in sites.items()}
        for place, number in enumerate(stored.get("observed_at", ()))
    }
    chain.moments = {
        name: Moments(int(count), stored[f"mean_{name}"], stored[f"squares_{name}"])
        for name, count in prefixed(stored, "count_").items()
    }
    return True
