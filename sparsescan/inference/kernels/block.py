"""What our kernels share: each reads its terms off a numpyro model, and can be a `Gibbs` block."""

import copy
from collections.abc import Callable
from typing import Any, Self

from numpyro import handlers
from numpyro.infer import init_to_sample
from numpyro.infer.gibbs import conditioned, with_conditioning
from numpyro.infer.mcmc import MCMCKernel

from sparsescan.errors import InputError
from sparsescan.inference.base import Values


def trace_sites(
    model: Callable, values: Values, args: tuple = (), kwargs: dict | None = None
) -> Any:
    """The model's sites at these values. The compiler drops whatever goes unused."""

    def fill(site: dict) -> Any:
        return init_to_sample(site) if site["value"] is None else None

    filled = handlers.substitute(handlers.seed(conditioned(model), 0), substitute_fn=fill)
    return handlers.trace(filled).get_trace(*args, **with_conditioning(kwargs, values))


def latent_sites(sites: Any) -> Values:
    return {n: s for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]}


def sites_of(sites: Any, kind: type) -> list:
    return [s for s in sites.values() if s["type"] == "sample" and isinstance(s["fn"], kind)]


def only_site(sites: Any, kind: type, *, observed: bool) -> Any:
    found = [site for site in sites_of(sites, kind) if site["is_observed"] or not observed]
    if len(found) != 1:
        raise InputError(
            f"this kernel needs a model with one {'observed ' * observed}{kind.__name__} site, "
            f"and found {len(found)}"
        )
    return found[0]


class Block(MCMCKernel):
    """A kernel that stands alone or is a block of `numpyro.infer.Gibbs`. Values are constrained."""

    sample_field = "z"

    def __init__(self, model: Callable) -> None:
        self._model = model

    @property
    def model(self) -> Callable:
        return self._model

    def refresh(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> Any:
        return state

    def wrap_model(self, wrapper: Callable) -> Self:
        kernel = copy.copy(self)
        kernel._model = wrapper(self._model)
        return kernel

    def get_constrain_fn(self, model_args: tuple, model_kwargs: dict | None) -> Callable:
        return lambda values: values
