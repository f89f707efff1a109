"""Inference for any numpyro model with a site "image": its own kernel or NUTS, and L-BFGS."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.handlers import condition, seed, substitute, trace
from numpyro.infer import NUTS, init_to_uniform
from numpyro.infer.hmc import HMCState
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn, log_density

from sparsescan._compiling import traced_alone
from sparsescan._pytree import pytree
from sparsescan.errors import InputError
from sparsescan.inference.base import ImageDraw, Plan, Record, Sampler, Values
from sparsescan.inference.chain import Chain
from sparsescan.inference.engines.base import Engine, Estimate
from sparsescan.inference.kernels.block import latent_sites, sites_of
from sparsescan.inference.kernels.nuts import nuts_stats, unconstrained
from sparsescan.inference.kernels.structure import blank_trace
from sparsescan.inference.observations import has_scans_likelihood, observed_sites
from sparsescan.inference.optimise.laplace import Affine, find_mode
from sparsescan.models import Ising

# numpyro lays out its adaptation before the first step, so its warm-up cannot be open-ended.
STOCK_WARMUP = 300


def block_stats(state: Any) -> Values:
    """What the blocks of a `Gibbs` kernel, or a kernel alone, say of their last step."""
    blocks = getattr(state, "block_states", [state])
    stats: Values = {}
    for block in reversed(blocks):
        if isinstance(block, HMCState):
            stats |= nuts_stats(block)
        elif hasattr(block, "acceptance_rate"):
            stats |= {"acceptance_rate": block.acceptance_rate, "n_steps": block.num_steps}
    for name in ("diverging", "solve_failed"):
        if flags := [getattr(block, name) for block in blocks if hasattr(block, name)]:
            stats[name] = jnp.array(flags).any()
    return stats


@dataclass(frozen=True)
class _CustomSampler(Sampler):
    make_kernel: Callable
    recorded: tuple[str, ...]
    support: str | None

    def kernel(self, data: Any) -> MCMCKernel:
        return self.make_kernel(data)

    def _values(self, state: Any, data: Any) -> Values:
        kernel = self.kernel(data)
        kernel.init(state.rng_key, 0, state.z, (), {})
        return kernel.postprocess_fn((), {})(state.z)

    def record(self, state: Any, data: Any) -> Record:
        sites = self._values(state, data)
        parameters = {name: sites[name] for name in self.recorded}
        if self.support is not None:
            parameters["support_size"] = sites[self.support].sum()
        return Record(parameters, block_stats(state) | {"lp": log_density(data, (), {}, sites)[0]})

    def image(self, rng_key: jax.Array, state: Any, data: Any) -> ImageDraw:
        sites = self._values(state, data)
        if self.support is None:
            return ImageDraw(sites["image"])
        return ImageDraw(
            sites["image"], {"inclusion_probability": jnp.fft.fftshift(sites[self.support] > 0)}
        )


@pytree
class Conditioned:
    density: Any
    values: Values

    def __call__(self) -> None:
        condition(self.density, self.values)()


class CustomEngine(Engine):
    kernels: ClassVar[tuple[str, ...]] = ("custom",)

    @property
    def _image_shape(self) -> tuple[int, ...]:
        return self.scan.image_shape

    @cached_property
    @traced_alone
    def _sites(self) -> Values:
        """An abstract trace: it has the distributions and the shapes, and costs no arithmetic."""
        sites: Values = {}
        jax.eval_shape(lambda: sites.update(blank_trace(self.density)))
        shape = np.shape(sites["image"]["value"]) if "image" in sites else None
        if shape != self._image_shape:
            raise InputError(
                f'the model needs a sample or deterministic site "image" of shape '
                f"{self._image_shape}, and has {'none' if shape is None else shape}"
            )
        return sites

    @property
    def own_observed_sites(self) -> tuple[str, ...] | None:
        """The sites of the model's likelihood, or None if that is the scan's own."""
        problem = getattr(self.density, "problem", None)
        if problem is not None and has_scans_likelihood(self._sites, problem):
            return None
        return tuple(observed_sites(self._sites))

    @property
    def _is_discrete(self) -> bool:
        return any(site["fn"].support.is_discrete for site in latent_sites(self._sites).values())

    @property
    def _small(self) -> tuple[str, ...]:
        """The hyperparameters: real sites much smaller than the image."""
        limit = max(2, np.prod(self.scan.image_shape) // 4)
        return tuple(
            name
            for name, site in self._sites.items()
            if name != "image" and site["type"] != "plate" and not site.get("is_observed")
            if np.prod(np.shape(site["value"])) <= limit and not jnp.iscomplexobj(site["value"])
        )

    def plan(self) -> Plan:
        make_kernel = getattr(self.model, "kernel", None)
        if self._is_discrete and make_kernel is None:
            raise InputError(
                "the model has discrete sites, which NUTS cannot move; give Custom a kernel"
            )
        support = next((site["name"] for site in sites_of(self._sites, Ising)), None)
        sampler = _CustomSampler(make_kernel or NUTS, self._small, support)
        return Plan(sampler, self.density, lambda *_: None, "custom", fixed_warmup=STOCK_WARMUP)

    def optimise(self) -> Estimate:
        if self._is_discrete:
            raise InputError("the model has discrete sites, so it has no method='map'; use 'mcmc'")
        return self._mode_given({})

    def mode(self, means: Values, chains: list[Chain]) -> Estimate:
        if not self._is_discrete:
            return self._mode_given({n: means[n] for n in latent_sites(self._sites) if n in means})
        draws = [
            (c.records[number].stats["lp"], image)
            for c in chains
            for number, image in c.images.items()
        ]
        note = "The MAP image is the kept draw of highest density."
        return Estimate(max(draws, key=lambda draw: draw[0])[1], notes=(note,))

    @traced_alone
    def _mode_given(self, values: Values) -> Estimate:
        density = Conditioned(self.density, values)
        near_zero = init_to_uniform(radius=0.1)
        starts = trace(substitute(seed(density, self.settings.seed), substitute_fn=near_zero))
        centres = {
            name: unconstrained(site["fn"], site["value"])
            for name, site in latent_sites(starts.get_trace()).items()
        }
        coordinates = Affine.of(centres, {n: np.ones(np.size(c)) for n, c in centres.items()})
        limits = self.settings.tolerance or 1e-2, self.settings.max_iterations or 5000
        mode = find_mode(density, coordinates, *limits)
        sites = constrain_fn(density, (), {}, mode.coordinates.at_centre(), True)
        parameters = {name: np.asarray(sites[name]) for name in self._small if name in sites}
        image = np.asarray((values | sites)["image"])
        return Estimate(image, mode.converged, {"log_density": mode.log_densities}, parameters)
