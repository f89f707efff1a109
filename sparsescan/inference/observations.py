"""A model's own likelihood, term by term, and replicates from it, taken as the chains run.

It cannot wait for the end, since it may depend on large sites that no result keeps.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.distribution import Unit

from sparsescan._compiling import traced_alone
from sparsescan.inference.base import Values
from sparsescan.inference.kernels.block import trace_sites
from sparsescan.models import Measurements, NoisySamples


def observed_sites(sites: Any) -> Values:
    """Without factors, which may as well be part of the prior."""
    return {
        name: site
        for name, site in sites.items()
        if site.get("is_observed") and not isinstance(site["fn"], Unit)
    }


def has_scans_likelihood(sites: Any, problem: Any) -> bool:
    """Whether all that the model observes is `Measurements` of its image by the scan."""
    return [
        isinstance(fn := site["fn"], Measurements)
        and fn.operator is problem.operator
        and fn.image is sites["image"]["value"]
        and site["value"] is problem.data
        and site["scale"] is None
        for site in observed_sites(sites).values()
    ] == [True]


def log_terms(fn: dist.Distribution, value: jax.Array) -> jax.Array:
    """The log density in as many independent terms as the distribution is known to have."""
    if isinstance(fn, dist.Independent):
        return log_terms(fn.base_dist, value)
    if isinstance(fn, dist.MaskedDistribution):
        terms = log_terms(fn.base_dist, value)
        split = jnp.ndim(terms) - (jnp.ndim(value) - fn.event_dim)
        return jnp.where(jnp.reshape(fn._mask, jnp.shape(fn._mask) + (1,) * split), terms, 0)
    parts = 1 + jnp.iscomplexobj(value)
    if isinstance(fn, Measurements):
        residual, variance, measured = fn.residual(value), fn.noise_variance, fn.operator.measured
    elif isinstance(fn, NoisySamples):
        residual, variance, measured = value - fn.image, fn.noise_variance / parts, fn.measured
    else:
        return fn.log_prob(value)
    terms = jnp.abs(residual) ** 2 / variance + parts * jnp.log(2 * jnp.pi * variance)
    return jnp.where(measured, -terms / 2, 0)


@partial(jax.jit, static_argnums=0)
@traced_alone
def observe(sampler: Any, rng_key: jax.Array, index: int, state: Any, data: Any) -> tuple:
    """Each observed site's "terms_…" and "replicate_…", and apart from those, its value."""
    latent = sampler._values(state, data)
    sites = trace_sites(getattr(data, "density", data), latent)
    sites = {name: site for name, site in sites.items() if name not in latent}
    drawn, values = {}, {}
    for number, (name, site) in enumerate(observed_sites(sites).items()):
        fn, values[name] = site["fn"], jnp.asarray(site["value"])
        weight = 1 if site["scale"] is None else site["scale"]
        drawn[f"terms_{name}"] = weight * log_terms(fn, values[name])
        key = jax.random.fold_in(jax.random.fold_in(rng_key, index), 2**31 + number)
        batch = np.broadcast_shapes(fn.shape(), values[name].shape)
        with suppress(NotImplementedError):
            replicate = fn.expand(batch[: len(batch) - fn.event_dim]).sample(key)
            if replicate.shape == values[name].shape:
                drawn[f"replicate_{name}"] = replicate
    single = {
        n: v.astype(np.complex64 if jnp.iscomplexobj(v) else np.float32) for n, v in drawn.items()
    }
    return single, values
