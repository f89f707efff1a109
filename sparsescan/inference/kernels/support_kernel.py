"""What the kernels for Ising indicators share: they read their terms off a numpyro model."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from numpyro.infer.gibbs import conditioned, prototype_trace, with_conditioning
from numpyro.infer.mcmc import MCMCKernel

from sparsescan.errors import InputError
from sparsescan.inference.base import Values


class SupportState(NamedTuple):
    """`solve_failed` is true if the last step's linear algebra failed or stopped short."""

    z: Values
    iteration: jax.Array
    solve_failed: jax.Array
    rng_key: jax.Array


def trace_sites(model: Callable, values: Values, args: tuple, kwargs: dict | None) -> Any:
    """The model's sites at these values. The compiler drops whatever goes unused."""
    return prototype_trace(
        conditioned(model), jax.random.PRNGKey(0), args, with_conditioning(kwargs, values)
    )


def only_site(sites: Any, kind: type, *, observed: bool) -> Any:
    found = [
        site
        for site in sites.values()
        if site["type"] == "sample"
        and isinstance(site["fn"], kind)
        and (site["is_observed"] or not observed)
    ]
    if len(found) != 1:
        raise InputError(
            f"this kernel needs a model with one {'observed ' * observed}{kind.__name__} site, "
            f"and found {len(found)}"
        )
    return found[0]


class SupportKernel(MCMCKernel):
    """A kernel that stands alone or is a block of `numpyro.infer.Gibbs`."""

    sample_field = "z"
    #: The distributions of the sites that the kernel moves; the first is the support's.
    moved: tuple[type, ...]

    def __init__(self, model: Callable) -> None:
        self._model = model

    @property
    def model(self) -> Callable:
        return self._model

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
        others = [
            n
            for n, s in sites.items()
            if s["type"] == "sample" and not s["is_observed"] and n not in z
        ]
        if others:
            raise InputError(
                f"{type(self).__name__} does not move {', '.join(others)}; make it a block of "
                "numpyro.infer.Gibbs, with NUTS for the rest"
            )
        self._check(sites)
        return SupportState(z, jnp.array(0, jnp.int32), jnp.array(False), rng_key)

    def _check(self, sites: Any) -> None:
        raise NotImplementedError

    def refresh(
        self, state: SupportState, model_args: tuple, model_kwargs: dict | None
    ) -> SupportState:
        return state

    def wrap_model(self, wrapper: Callable) -> Self:
        kernel = copy.copy(self)
        kernel._model = wrapper(self._model)
        return kernel

    def get_constrain_fn(self, model_args: tuple, model_kwargs: dict | None) -> Callable:
        return lambda values: values


def check_symmetry(hermitian: bool, is_complex: bool) -> None:
    if hermitian == is_complex:
        raise InputError(
            "real samples need Ising(..., hermitian=True), and complex ones need "
            "hermitian=False with is_complex=True"
        )
