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
from sparsescan.inference.base import ImageDraw, Plan, Record, Sampler, Values
from sparsescan.inference.chain import Chain, parameter_means
from sparsescan.inference.engines.base import Engine, Estimate
from sparsescan.inference.kernels.block import trace_sites
from sparsescan.inference.kernels.collapsed_gibbs import (
    CollapsedNUTS,
    CollapsedSupportGibbs,
    check_collapsed_size,
    sweep_work,
)
from sparsescan.inference.kernels.column_gibbs import ColumnSupportGibbs
from sparsescan.inference.kernels.fft_gibbs import FFTSupportGibbs
from sparsescan.inference.kernels.joint_gibbs import image_given_support
from sparsescan.inference.kernels.nuts import ConditionalNUTS, nuts_stats, unconstrained
from sparsescan.inference.runner import pilot_chains
from sparsescan.linalg.perturb import perturb_and_solve
from sparsescan.linalg.sample_points import filtered, padded_length
from sparsescan.linalg.solvers import Solution
from sparsescan.models.bernoulli_gaussian import BernoulliGaussianDensity
from sparsescan.models.distributions.ising import lattice
from sparsescan.models.distributions.sparse_spectrum import SparseSpectrum
from sparsescan.models.hyperparameters import inside_support, is_inferred

_SCALARS = ("slab_variance", "noise_variance", "weight", "coupling", "field")
_COLLAPSED_WORK = 3e8
# The share of the bins in each chain's first support.
_START_SHARES = (0.08, 0.4, 0.14, 0.24)
_PILOT_STEPS = 40
# More measurements make a flip rarer, and the fixed cost of a step higher: so more passes.
_MEASUREMENTS_IN_PASS, _FEWEST_PASSES, _MOST_PASSES = 12, 10, 32
# A sweep moves the support in proportion to the share of samples measured, so a step has as many
# as add up to this.
_SHARES_IN_STEP, _MOST_SWEEPS = 12, 256
_EXACT_EVERY = 8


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
            blocks.append(
                (nuts(kernel.model, spread=(1 + data.mask.sum()) ** -0.5), _inferred(data))
            )
        return Gibbs(blocks)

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


class _CollapsedConditionalNUTS(CollapsedNUTS, ConditionalNUTS):
    """One reduction a transition, and a mass that suits the conditionals."""


def _support_maps(state: Any) -> Values:
    return {"inclusion_probability": jnp.fft.fftshift(state.z["support"] > 0)}


@dataclass(frozen=True)
class _CollapsedSampler(_SupportSampler):
    passes: int

    def kernel(self, data: BernoulliGaussianDensity) -> Gibbs:
        return self._paired(
            CollapsedSupportGibbs(data.marginal, passes=self.passes),
            ["support"],
            _CollapsedConditionalNUTS,
            data,
        )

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
class _JointSampler(_SupportSampler):
    kind: type
    options: tuple[tuple[str, Any], ...]

    def kernel(self, data: BernoulliGaussianDensity) -> Gibbs:
        kernel = self.kind(data, **dict(self.options))
        return self._paired(kernel, ["support", "image"], ConditionalNUTS, data)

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
    kernels = ("collapsed", "fft", "columns")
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
        mask = self.density.mask
        sweeps = _SHARES_IN_STEP / mask.mean()
        options = {
            # A power of two, so that masks of about the same size share their compiled code.
            "sweeps": min(2 ** int(np.ceil(np.log2(sweeps))), _MOST_SWEEPS),
            "exact_every": _EXACT_EVERY,
            "tolerance": self.settings.tolerance or 1e-3,
            "max_iterations": self.settings.max_iterations or 1000,
        }
        if self._kernel == "columns":
            options["lines"] = padded_length(mask.any(axis=0).sum())
            options["sweeps"] //= 2
        kind = ColumnSupportGibbs if self._kernel == "columns" else FFTSupportGibbs
        density = replace(self.density, length=0)  # unused here, and would force a compile per mask
        return Plan(_JointSampler(kind, tuple(options.items())), density, self._start, self._kernel)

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
            self._kernel != "collapsed"
        )
        return Estimate(
            np.asarray(solution.value),
            bool(solution.converged),
            maps={"map_support": support.astype(float)},
            notes=notes,
        )

    def _start(self, index: int, rng: np.random.Generator) -> Values:
        """The strongest bins of the smoothed periodogram, and more or fewer for each chain."""
        density, shape = self.density, self.density.data.shape
        periodogram = np.abs(np.fft.fft2(density.data)) ** 2
        power = scipy.ndimage.gaussian_filter(periodogram, np.sqrt(shape) / 4, mode="wrap")
        share = _START_SHARES[index % len(_START_SHARES)]
        if share < max(_START_SHARES):
            # Skipped lines put aliases in the periodogram, and a beam's own lateral frequencies
            # are low. The largest start keeps them, so that R-hat can show if they are modes.
            power = power * np.exp(2 * np.cos(2 * np.pi * np.fft.fftfreq(shape[1])))
        owner = lattice(shape, not density.is_complex).owner
        power = (power * rng.lognormal(0, 0.1, shape)).ravel()[owner]
        support = power >= np.quantile(power, 1 - share)
        guesses = dict(zip(_SCALARS, (1 / share, 0.1, share, 0.45, -0.05), strict=True))
        start: Values = {"support": support.astype(np.int32)}
        for name in _inferred(density):
            prior = density.settings[name]
            guess = guesses[name] * rng.lognormal(0, 0.1)
            start[name] = unconstrained(prior, inside_support(prior, guess, rng))
        if self._kernel != "collapsed":
            start["image"] = np.zeros_like(density.data)  # the first step draws it
        return start
