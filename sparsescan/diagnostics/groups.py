"""The further groups that ArviZ's workflow reads: the prior, its density, and replicate scans."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpyro import handlers
from numpyro.ops.provenance import eval_provenance

from sparsescan._compiling import jit_for_few_calls, traced_alone
from sparsescan.diagnostics.draws import JointDraws
from sparsescan.inference.base import Values
from sparsescan.inference.kernels.block import latent_sites
from sparsescan.inference.kernels.structure import blank_trace
from sparsescan.models.base import BoundModel
from sparsescan.results.observed import replicates_of
from sparsescan.results.tree import SAMPLE_DIMS, entry, group, variable
from sparsescan.scans.base import Scan


def posterior_predictive(tree: xr.DataTree, scan: Scan) -> xr.Dataset:
    """Scans with the scan's own noise, at the draws that have a log likelihood."""
    draws = JointDraws.of(tree).thinned_for(scan)

    def replicate(image: np.ndarray, variance: float, rng: np.random.Generator) -> np.ndarray:
        return scan.measure(image) + scan.draw_measurement_noise(rng, variance)

    values = draws.map(replicate).reshape(*draws.noise_variances.shape, *scan.data.shape)
    coords = {"chain": np.arange(len(values)), "draw": draws.numbers}
    return xr.Dataset({"data": replicates_of("data", values)}, coords)


def prior_groups(tree: xr.DataTree, bound: BoundModel) -> dict[str, xr.Dataset]:
    """`prior` and `log_prior` of the sites in `posterior`, in the input's units.

    A value is left out if it depends on the image, which is dear to draw and not always kept, or on
    another site that `posterior` lacks. `prior` also lacks a site whose prior cannot be drawn from.
    """
    posterior = group(tree, "posterior")
    lead = tuple(tree["sample_stats"].sizes[dim] for dim in SAMPLE_DIMS)
    units = {str(name): bound.units.get(str(name), 1.0) for name in posterior.data_vars}
    rng = np.random.default_rng(entry(tree, "settings")["seed"])
    keys = rng.integers(2**32, size=(*lead, 2), dtype=np.uint32)
    with jax.enable_x64(True):
        given = {name: posterior[name].values / unit for name, unit in units.items()}
        draws, densities = jax.device_get(_priors(bound.model, keys, given))
    for name in densities:
        densities[name] = densities[name] - given[name][0, 0].size * np.log(units[name])
    draws = {name: value * units[name] for name, value in draws.items()}
    coords = {dim: np.arange(size) for dim, size in zip(SAMPLE_DIMS, lead, strict=True)}
    return {
        title: xr.Dataset({n: variable(n, v, SAMPLE_DIMS) for n, v in arrays.items()}, coords)
        for title, arrays in (("prior", draws), ("log_prior", densities))
        if arrays
    }


@jit_for_few_calls
@traced_alone
def _priors(density: Callable, keys: jax.Array, posterior: Values) -> tuple[Values, Values]:
    latent = latent_sites(blank_trace(density))
    kept = [
        n for n in posterior if n in latent and latent[n]["fn"].shape() == posterior[n].shape[2:]
    ]
    drawn = [name for name in kept if _can_draw(latent[name]["fn"], keys[0, 0])]

    def sites_at(key: jax.Array, values: Values) -> Any:
        return handlers.trace(handlers.substitute(handlers.seed(density, key), values)).get_trace()

    def draw(key: jax.Array, others: Values) -> Values:
        return {n: s["value"] for n, s in sites_at(key, others).items() if n in posterior}

    def log_prior(values: Values, others: Values) -> Values:
        sites = sites_at(keys[0, 0], others | values)
        return {name: jnp.sum(sites[name]["fn"].log_prob(values[name])) for name in kept}

    def over_draws(function: Callable, inputs: Any, known: list[str]) -> Values:
        if not known:
            return {}
        others = {name: site["value"] for name, site in latent.items() if name not in known}
        first = jax.tree.map(lambda leaf: leaf[0, 0], inputs)
        parents = eval_provenance(lambda **at: function(first, at), **others)
        answers = jax.vmap(jax.vmap(lambda one: function(one, others)))(inputs)
        return {name: value for name, value in answers.items() if not parents[name]}

    given = {name: posterior[name].astype(jnp.result_type(latent[name]["value"])) for name in kept}
    return over_draws(draw, keys, drawn), over_draws(log_prior, given, kept)


def _can_draw(prior: Any, key: jax.Array) -> bool:
    try:
        jax.eval_shape(prior.sample, key)
    except NotImplementedError:
        return False
    return True
