"""What the kernels for Ising indicators share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.infer.gibbs import conditioned, prototype_trace, with_conditioning

from sparsescan.errors import InputError
from sparsescan.inference.base import Values
from sparsescan.inference.kernels.block import Block, latent_sites, only_site


class SupportState(NamedTuple):
    """`solve_failed` is true if the last step's linear algebra failed or stopped short."""

    z: Values
    iteration: jax.Array
    solve_failed: jax.Array
    rng_key: jax.Array


class SupportKernel(Block):
    #: The distributions of the sites that the kernel moves; the first is the support's.
    moved: tuple[type, ...]

    def init(
        self,
        rng_key: jax.Array,
        num_warmup: int,
        init_params: Values | None = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> SupportState:
        rng_key, trace_key = jax.random.split(rng_key)
        kwargs = with_conditioning(model_kwargs, init_params or {})
        sites = prototype_trace(conditioned(self._model), trace_key, model_args, kwargs)
        own = [only_site(sites, kind, observed=False) for kind in self.moved]
        z = {site["name"]: jnp.asarray(site["value"]) for site in own}
        z[own[0]["name"]] = z[own[0]["name"]].astype(jnp.int32)
        others = [name for name in latent_sites(sites) if name not in z]
        if others:
            raise InputError(
                f"{type(self).__name__} does not move {', '.join(others)}; make it a block of "
                "numpyro.infer.Gibbs, with NUTS for the rest"
            )
        self._check(sites)
        return SupportState(z, jnp.array(0, jnp.int32), jnp.array(False), rng_key)

    def _check(self, sites: Any) -> None:
        raise NotImplementedError


def check_symmetry(hermitian: bool, is_complex: bool) -> None:
    if hermitian == is_complex:
        raise InputError(
            "real samples need Ising(..., hermitian=True), and complex ones need "
            "hermitian=False with is_complex=True"
        )
