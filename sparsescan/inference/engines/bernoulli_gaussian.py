"""Inference for the Bernoulli-Gaussian models: Gibbs for the support, NUTS for the rest."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jax.scipy.linalg import cho_solve
from numpyro.distributions.transforms import biject_to
from numpyro.infer import Gibbs
from numpyro.infer.util import log_density

from sparsescan._compiling import jit_for_few_calls
from sparsescan.inference.base import ImageDraw, Plan, Record, Sampler, Settings, Values
from sparsescan.inference.chain import Chain, parameter_means
from sparsescan.inference.engines.base import Engine, Estimate
from sparsescan.inference.engines.speckle import SpeckleEngine
from sparsescan.inference.kernels.block import trace_sites
from sparsescan.inference.kernels.collapsed_gibbs import (
    CollapsedNUTS,
    CollapsedSupportGibbs,
    check_collapsed_size,
    sweep_work,
)
from sparsescan.inference.kernels.fft_gibbs import FFTSupportGibbs, image_given_support
from sparsescan.inference.kernels.nuts import SteadyNUTS, nuts_stats, unconstrained
from sparsescan.inference.runner import pilot_chains
from sparsescan.linalg.perturb import perturb_and_solve
from sparsescan.linalg.sample_points import filtered
from sparsescan.linalg.solvers import Solution
from sparsescan.models.bernoulli_gaussian import BernoulliGaussianDensity
from sparsescan.models.distributions.ising import lattice
from sparsescan.models.distributions.sparse_spectrum import SparseSpectrum
from sparsescan.models.hyperparameters import inside_support, is_inferred
from sparsescan.models.speckle import Speckle

_SCALARS = ("slab_variance", "noise_variance", "weight")
_COLLAPSED_WORK = 3e8
# The share of the spectrum's power inside each chain's first support.
_START_POWERS = (0.86, 0.98, 0.92, 0.96)
_SMALLEST_FOR_SPECKLE = 33 * 33
_PILOT_STEPS = 40
# More measurements make a flip rarer, and the fixed cost of a step higher: so more passes.
_MEASUREMENTS_IN_PASS, _FEWEST_PASSES, _MOST_PASSES = 12, 10, 32


def _inferred(density: BernoulliGaussianDensity) -> list[str]:
    return [name for name in _SCALARS if is_inferred(density.settings.get(name))]


def _scalars(z: Values, density: BernoulliGaussianDensity) -> Values:
    return {name: biject_to(density.settings[name].support)(z[name]) for name in _inferred(density)}


@dataclass(frozen=True)
class _SupportSampler(Sampler):
    def _paired(
        self, kernel: Any, sites: list[str], nuts: type, data: BernoulliGaussianDensity
    ) -> Gibbs:
        blocks = [(kernel, sites)]
        if _inferred(data):
            # Each transition faces a new conditional, so a learned mass matrix would mislead.
            mass = {(name,): jnp.array([self._spread(name, data) ** 2]) for name in _inferred(data)}
            options = {"inverse_mass_matrix": mass, "step_size": 0.5}
            blocks.append((nuts(kernel.model, target_accept_prob=0.9, **options), _inferred(data)))
        return Gibbs(blocks)

    def _spread(self, name: str, data: BernoulliGaussianDensity) -> Any:
        """Roughly, the conditional standard deviation of an unconstrained scalar."""
        return jnp.sqrt(1 / (1 + 0.1 * (data.mask.size if name == "weight" else data.mask.sum())))

    def _record(self, state: Any, model: Any, data: BernoulliGaussianDensity) -> Record:
        scalars = _scalars(state.z, data)
        stats = {"solve_failed": state.block_states[0].solve_failed}
        if scalars:
            nuts = state.block_states[1]
            stats |= nuts_stats(nuts) | {"lp": -nuts.potential_energy}
        else:
            stats["lp"] = log_density(model, (), {}, state.z)[0]
        size = state.z["support"].sum()
        return Record(scalars | {"support_size": size, "sparsity": size / data.mask.size}, stats)


class _SteadyCollapsedNUTS(CollapsedNUTS, SteadyNUTS):
    """One reduction a transition, and steady tuning."""


def _support_maps(state: Any) -> Values:
    return {"inclusion_probability": jnp.fft.fftshift(state.z["support"] > 0)}


@dataclass(frozen=True)
class _CollapsedSampler(_SupportSampler):
    passes: int

    def kernel(self, data: BernoulliGaussianDensity) -> Gibbs:
        return self._paired(
            CollapsedSupportGibbs(data.marginal, passes=self.passes),
            ["support"],
            _SteadyCollapsedNUTS,
            data,
        )

    def _spread(self, name: str, data: BernoulliGaussianDensity) -> Any:
        # With the image integrated out, the data say little about the noise.
        return 0.13 if name == "noise_variance" else super()._spread(name, data)

    def record(self, state: Any, data: BernoulliGaussianDensity) -> Record:
        return self._record(state, data.marginal, data)

    def image(self, rng_key: jax.Array, state: Any, data: BernoulliGaussianDensity) -> ImageDraw:
        values = _scalars(state.z, data) | {"support": state.z["support"]}
        samples = trace_sites(data.marginal, values)["samples"]["fn"]
        root, points = samples.cholesky(), samples.points
        prior = SparseSpectrum(samples.active, samples.slab_variance, is_complex=data.is_complex)

        def explain(residual: jax.Array) -> Solution:
            weights = cho_solve((root, True), points.take(residual)) / (1 + data.is_complex)
            gains = samples.slab_variance * samples.active
            return Solution(filtered(points.put(weights, data.data), gains))

        image_key, noise_key = jax.random.split(rng_key)
        image = prior.sample(image_key)
        draw = perturb_and_solve(
            noise_key, image, data.data - image, samples.noise_variance, explain
        )
        mean = explain(data.data).value
        return ImageDraw(draw.value, _support_maps(state), mean, jnp.isfinite(root).all())


@dataclass(frozen=True)
class _FFTSampler(_SupportSampler):
    tolerance: float
    max_iterations: int

    def kernel(self, data: BernoulliGaussianDensity) -> Gibbs:
        kernel = FFTSupportGibbs(data, tolerance=self.tolerance, max_iterations=self.max_iterations)
        return self._paired(kernel, ["support", "image"], SteadyNUTS, data)

    def record(self, state: Any, data: BernoulliGaussianDensity) -> Record:
        return self._record(state, data, data)

    def image(self, rng_key: jax.Array, state: Any, data: BernoulliGaussianDensity) -> ImageDraw:
        return ImageDraw(state.z["image"], _support_maps(state))


@jit_for_few_calls
def _conditional_mean(
    density: BernoulliGaussianDensity, active: Any, slab: Any, noise: Any, limit: Any
) -> Any:
    prior = SparseSpectrum(active, slab, is_complex=density.is_complex)
    return image_given_support(
        jax.random.PRNGKey(0),
        prior,
        noise,
        density.mask,
        density.data,
        spread=0.0,
        tolerance=1e-6,
        max_iterations=limit,
    )


class BernoulliGaussianEngine(Engine):
    kernels = ("collapsed", "fft")
    density: BernoulliGaussianDensity

    @cached_property
    def _kernel(self) -> str:
        size = self.density.length, self.density.mask.size
        if self.settings.kernel == "collapsed":
            check_collapsed_size(*size)
        return self.settings.kernel or (
            "collapsed" if sweep_work(*size) <= _COLLAPSED_WORK else "fft"
        )

    def plan(self) -> Plan:
        if self._kernel == "collapsed":
            passes = self.density.length // _MEASUREMENTS_IN_PASS
            sampler = _CollapsedSampler(int(np.clip(passes, _FEWEST_PASSES, _MOST_PASSES)))
            return Plan(sampler, self.density, self._start, "collapsed", image_every=2)
        fft = _FFTSampler(self.settings.tolerance or 1e-3, self.settings.max_iterations or 1000)
        density = replace(self.density, length=0)  # unused here, and would force a compile per mask
        notes = (
            "Each chain starts from a support of its own size, cut from a smooth estimate of the "
            "spectrum. On frames the support moves slowly, so the start shapes the result.",
        )
        return Plan(fft, density, self._start, "fft", notes=notes)

    def optimise(self) -> Estimate:
        steps = self.settings.num_samples or _PILOT_STEPS
        chains = pilot_chains(self.plan(), self.settings, range(self.settings.num_chains), steps)
        means = parameter_means(chains)
        values = self.fixed() | {name: means[name] for name in _inferred(self.density)}
        estimate = self.mode(values, chains)
        note = (
            f"The support is the most probable one that {len(chains)} short chains visited, not a "
            f"proven mode, and the variances are their means over {steps} draws."
        )
        failed = any(record.stats["solve_failed"] for chain in chains for record in chain.records)
        size = {"support_size": estimate.maps["map_support"].sum()}
        path = np.maximum.accumulate(
            np.max([[r.stats["lp"] for r in c.records] for c in chains], axis=0)
        )
        return replace(
            estimate,
            converged=estimate.converged and not failed,
            trace={"log_density": path},
            parameters=values | size,
            notes=(*estimate.notes, note),
        )

    def mode(self, means: Values, chains: list[Chain]) -> Estimate:
        support = max(chains, key=lambda chain: chain.best_lp).best_maps["inclusion_probability"]
        slab, noise = (np.float64(means[name]) for name in _SCALARS[:2])
        limit = self.settings.max_iterations or 10_000
        solution = _conditional_mean(
            replace(self.density, length=0), np.fft.ifftshift(support), slab, noise, limit
        )
        notes = ("The MAP support is ranked by the joint density of image and support.",) * (
            self._kernel == "fft"
        )
        return Estimate(
            np.asarray(solution.value),
            bool(solution.converged),
            maps={"map_support": support.astype(float)},
            notes=notes,
        )

    @cached_property
    def _spectrum(self) -> np.ndarray:
        """A smooth guess at the power spectrum, in FFT order."""
        data = self.density.data
        if data.size < _SMALLEST_FOR_SPECKLE:
            return scipy.ndimage.gaussian_filter(np.abs(np.fft.fft2(data)) ** 2, 1.5, mode="wrap")
        # Skipped lines alias the periodogram, and a chain started on an alias stays there.
        # With no phase, the spectrum is the whole image's, and not a local one.
        model = Speckle(phase_sd=0)
        engine = SpeckleEngine(model, self.scan, Settings("map"), model.bind(self.scan))
        return engine.spectrum(data.shape)

    def _start(self, index: int, rng: np.random.Generator) -> Values:
        density = self.density
        owner = lattice(density.data.shape, not density.is_complex).owner
        power = (self._spectrum * rng.lognormal(0, 0.1, owner.shape)).ravel()[owner]
        ordered = np.sort(power.ravel())[::-1]
        if owner.size < _SMALLEST_FOR_SPECKLE:
            count = int((0.1, 0.6, 0.25, 0.4)[index % 4] * owner.size)
        else:
            count = int(
                np.searchsorted(np.cumsum(ordered), _START_POWERS[index % 4] * ordered.sum())
            )
        support = power >= ordered[count]
        share = np.clip(support.mean(), 0.01, 0.99)
        left_out = (
            ordered[count:].sum() / ordered.sum() if owner.size >= _SMALLEST_FOR_SPECKLE else 0.03
        )
        guesses = {
            "slab_variance": 1 / share,
            "noise_variance": max(left_out, 0.01),
            "weight": share,
        }
        start: Values = {"support": support.astype(np.int32)}
        for name in _inferred(density):
            prior = density.settings[name]
            start[name] = unconstrained(prior, inside_support(prior, guesses[name], rng))
        if self._kernel == "fft":
            start["image"] = np.zeros_like(density.data)  # the first step draws it
        return start
