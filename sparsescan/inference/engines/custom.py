"""Inference for a user's own model: their kernel or NUTS, and L-BFGS for the mode."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.handlers import condition, seed, substitute, trace
from numpyro.infer import NUTS, init_to_uniform
from numpyro.infer.hmc import HMCState
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn, log_density

from sparsescan._pytree import pytree
from sparsescan.errors import InputError
from sparsescan.inference.base import ImageDraw, Plan, Record, Sampler, Values
from sparsescan.inference.chain import Chain
from sparsescan.inference.engines.base import Engine, Estimate
from sparsescan.inference.kernels.nuts import nuts_stats, unconstrained
from sparsescan.inference.kernels.support_kernel import trace_sites
from sparsescan.inference.optimise.laplace import Affine, find_mode
from sparsescan.models.custom import CustomDensity
from sparsescan.models.distributions.ising import Ising


@dataclass(frozen=True)
class _CustomSampler(Sampler):
    make_kernel: Callable
    recorded: tuple[str, ...]
    support: str | None

    def kernel(self, data: CustomDensity) -> MCMCKernel:
        return self.make_kernel(data)

    def _sites(self, state: Any, data: CustomDensity) -> Values:
        kernel = self.kernel(data)
        kernel.init(state.rng_key, 0, state.z, (), {})
        return kernel.postprocess_fn((), {})(state.z)

    def record(self, state: Any, data: CustomDensity) -> Record:
        sites = self._sites(state, data)
        stats = {"lp": log_density(data, (), {}, sites)[0]}
        for block in getattr(state, "block_states", [state]):
            if isinstance(block, HMCState):
                stats |= nuts_stats(block) | {
                    "diverging": block.diverging | stats.get("diverging", False)
                }
            if hasattr(block, "solve_failed"):
                stats["solve_failed"] = block.solve_failed
        parameters = {name: sites[name] for name in self.recorded}
        if self.support is not None:
            parameters["support_size"] = sites[self.support].sum()
        return Record(parameters, stats)

    def image(self, rng_key: jax.Array, state: Any, data: CustomDensity) -> ImageDraw:
        sites = self._sites(state, data)
        if self.support is None:
            return ImageDraw(sites["image"])
        return ImageDraw(
            sites["image"], {"inclusion_probability": jnp.fft.fftshift(sites[self.support] > 0)}
        )


@pytree
class _Conditioned:
    density: CustomDensity
    values: Values

    def __call__(self) -> None:
        condition(self.density, self.values)()


class CustomEngine(Engine):
    kernels = ("custom",)
    double_precision = True
    density: CustomDensity

    @cached_property
    def _sites(self) -> Values:
        sites = trace_sites(self.density, {}, (), None)
        shape = np.shape(sites["image"]["value"]) if "image" in sites else None
        if shape != self.scan.image_shape:
            raise InputError(
                f'the model needs a sample or deterministic site "image" of shape '
                f"{self.scan.image_shape}, and has {'none' if shape is None else shape}"
            )
        return {n: s for n, s in sites.items() if s["type"] != "plate" and not s.get("is_observed")}

    @property
    def _latent(self) -> Values:
        return {name: site for name, site in self._sites.items() if site["type"] == "sample"}

    @property
    def _is_discrete(self) -> bool:
        return any(site["fn"].support.is_discrete for site in self._latent.values())

    @property
    def _small(self) -> tuple[str, ...]:
        """The hyperparameters: real sites much smaller than the image."""
        limit = max(1, np.prod(self.scan.image_shape) // 4)
        values = {name: site["value"] for name, site in self._sites.items() if name != "image"}
        return tuple(
            name for name, v in values.items() if np.size(v) <= limit and not np.iscomplexobj(v)
        )

    def plan(self) -> Plan:
        if self._is_discrete and self.model.kernel is None:
            raise InputError(
                "the model has discrete sites, which NUTS cannot move; give Custom a kernel"
            )
        support = next(
            (name for name, site in self._latent.items() if isinstance(site["fn"], Ising)), None
        )
        sampler = _CustomSampler(self.model.kernel or NUTS, self._small, support)
        return Plan(sampler, self.density, lambda index, rng: None, "custom", 300, 500)

    def optimise(self) -> Estimate:
        if self._is_discrete:
            raise InputError("the model has discrete sites, so it has no method='map'; use 'mcmc'")
        return self._mode_given({})

    def mode(self, means: Values, chains: list[Chain]) -> Estimate:
        if not self._is_discrete:
            return self._mode_given(
                {name: means[name] for name in self._small if name in self._latent}
            )
        draws = [
            (c.records[number].stats["lp"], image)
            for c in chains
            for number, image in c.images.items()
        ]
        note = "The MAP image is the kept draw of highest density."
        return Estimate(max(draws, key=lambda draw: draw[0])[1], notes=(note,))

    def _mode_given(self, values: Values) -> Estimate:
        density = _Conditioned(self.density, values)
        starts = trace(
            substitute(seed(density, self.settings.seed), substitute_fn=init_to_uniform(radius=0.1))
        ).get_trace()
        centres = {
            n: unconstrained(site["fn"], starts[n]["value"])
            for n, site in self._latent.items()
            if n not in values
        }
        coordinates = Affine.of(
            centres, {name: np.ones(np.size(centre)) for name, centre in centres.items()}
        )
        mode = find_mode(
            density,
            coordinates,
            self.settings.tolerance or 1e-2,
            self.settings.max_iterations or 5000,
        )
        sites = constrain_fn(
            density,
            (),
            {},
            mode.coordinates.at_centre(),
            return_deterministic=True,
        )
        parameters = {name: np.asarray(sites[name]) for name in self._small if name in sites}
        return Estimate(
            np.asarray((values | sites)["image"]),
            mode.converged,
            {"log_density": mode.log_densities},
            parameters,
        )
