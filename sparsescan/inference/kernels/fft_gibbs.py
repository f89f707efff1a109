"""Gibbs sampling of a whole frame's indicators and image, at the cost of FFTs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sparsescan._pytree import Array
from sparsescan.errors import fraction, whole_number
from sparsescan.inference.kernels.block import only_site, trace_sites
from sparsescan.inference.kernels.support_kernel import (
    SupportKernel,
    SupportState,
    check_symmetry,
)
from sparsescan.linalg.fields import fast_keys, stored, white_noise
from sparsescan.linalg.perturb import masked_explainer, perturb_and_solve
from sparsescan.linalg.sample_points import filtered
from sparsescan.linalg.solvers import Solution
from sparsescan.models.distributions.ising import Ising
from sparsescan.models.distributions.sparse_spectrum import NoisySamples, SparseSpectrum


def image_given_support(
    rng_key: jax.Array,
    prior: SparseSpectrum,
    noise_variance: Array,
    mask: Array,
    data: Array,
    *,
    spread: Array = 1.0,
    tolerance: Array,
    max_iterations: Array,
) -> Solution:
    """An exact draw of the image, by perturbing and solving; or its mean if `spread` is 0."""
    image_key, noise_key = jax.random.split(rng_key)
    image = spread * prior.sample(image_key)
    explain = masked_explainer(
        lambda values: filtered(values, prior.slab_variance * prior.active),
        mask,
        noise_variance,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    return perturb_and_solve(noise_key, image, data - image, spread * noise_variance, explain)


class FFTSupportGibbs(SupportKernel):
    """Moves the `Ising` and `SparseSpectrum` sites of a model that observes `NoisySamples`.

    A sweep imputes the missing samples, which makes the frequencies independent but for the Ising
    field, and redraws the indicators by colours with their coefficients. Nothing else in the
    model may depend on the support or the image.

    Args:
        model: The numpyro model.
        sweeps: Sweeps in a step.
        exact_every: Every this many steps, redraw the image given the support by conjugate
            gradients. Imputation alone moves it slowly where samples are missing.
        tolerance: The relative residual of that solve.
        max_iterations: Its limit. The state's `solve_failed` shows a solve that reached it.
    """

    moved = (Ising, SparseSpectrum)

    def __init__(
        self,
        model: Callable,
        *,
        sweeps: int = 4,
        exact_every: int = 1,
        tolerance: float = 1e-4,
        max_iterations: int = 1000,
    ) -> None:
        super().__init__(model)
        self._sweeps = whole_number("sweeps", sweeps, 1)
        self._exact_every = whole_number("exact_every", exact_every, 1)
        self._tolerance = fraction("tolerance", tolerance)
        self._max_iterations = whole_number("max_iterations", max_iterations, 1)

    def _check(self, sites: Any) -> None:
        only_site(sites, NoisySamples, observed=True)
        ising, prior = (only_site(sites, kind, observed=False)["fn"] for kind in self.moved)
        check_symmetry(ising.hermitian, prior.is_complex)

    def sample(
        self, state: SupportState, model_args: tuple, model_kwargs: dict | None
    ) -> SupportState:
        sites = trace_sites(self._model, state.z, model_args, model_kwargs)
        support, image = (only_site(sites, kind, observed=False) for kind in self.moved)
        observed = only_site(sites, NoisySamples, observed=True)
        ising, slab, is_complex = support["fn"], image["fn"].slab_variance, image["fn"].is_complex
        noise, mask, data = (
            observed["fn"].noise_variance,
            observed["fn"].measured,
            observed["value"],
        )
        shrinkage = slab / (slab + noise)
        rng_key, keys = fast_keys(state.rng_key, self._sweeps + 1)

        def redraw(values: jax.Array) -> tuple[jax.Array, jax.Array]:
            prior = SparseSpectrum(support["value"], slab, is_complex=is_complex)
            solution = image_given_support(
                keys[-1],
                prior,
                noise,
                mask,
                data,
                tolerance=self._tolerance,
                max_iterations=self._max_iterations,
            )
            return solution.value, ~solution.converged

        def sweep(index: Array, carry: tuple) -> tuple:
            active, values = carry
            impute_key, support_key, image_key = jax.random.split(keys[index], 3)
            imputed = values + jnp.sqrt(noise) * white_noise(impute_key, data.shape, is_complex)
            whole = stored(lambda filling: jnp.where(mask, data, filling), imputed)
            power = jnp.abs(jnp.fft.fft2(whole, norm="ortho")) ** 2
            evidence = ising.bin_weight * (power * shrinkage / noise - jnp.log1p(slab / noise))
            active = ising.sweep(support_key, active, evidence)
            scatter = jnp.sqrt(shrinkage * noise) * white_noise(image_key, data.shape, is_complex)
            return active, filtered(shrinkage * whole + scatter, active)

        due = state.iteration % self._exact_every == 0
        values, failed = jax.lax.cond(
            due, redraw, lambda old: (old, jnp.array(False)), image["value"]
        )
        active, values = jax.lax.fori_loop(0, self._sweeps, sweep, (support["value"], values))
        z = {support["name"]: active, image["name"]: values}
        return SupportState(z, state.iteration + 1, failed, rng_key)
