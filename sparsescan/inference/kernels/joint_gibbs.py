"""What the kernels that move a support together with its image share.

Each draws an auxiliary variable that turns a set of bins into independent noisy observations, and
redraws their indicators with the coefficients integrated out. The Gaussian variables are then
reflected about their conditional means instead of being redrawn. That is as exact, needs no random
numbers, and lets the image travel in straight lines where fresh draws would make it diffuse.

Arrays here are transposed, (lateral, axial), and a real image keeps only half of its spectrum.
They are in single precision, which halves the cost, and whose rounding is far below any noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array
from sparsescan.errors import fraction, whole_number
from sparsescan.inference.kernels.block import only_site, trace_sites
from sparsescan.inference.kernels.support_kernel import (
    SupportKernel,
    SupportState,
    check_symmetry,
)
from sparsescan.linalg.fields import fast_keys, split_key, white_noise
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


def opposite(values: Array) -> jax.Array:
    """The values at minus each axial frequency."""
    return jnp.roll(values[..., ::-1], 1, -1)


def chances(rng_key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Uniform variates that are never 0 or 1."""
    return jax.random.uniform(rng_key, shape, jnp.float32) + np.float32(2.0**-24)


def single(values: Any) -> Any:
    """A pytree's arrays, with floats in single precision."""
    kinds = {"f": np.float32, "c": np.complex64}
    arrays = jax.tree.map(jnp.asarray, values)
    return jax.tree.map(
        lambda array: array.astype(kinds.get(array.dtype.kind, array.dtype)), arrays
    )


class Frame(NamedTuple):
    """The model's terms at the current hyperparameters."""

    ising: Ising
    slab: Array
    noise: Array
    mask: Array
    data: Array

    @property
    def num_columns(self) -> int:
        """How many lateral frequencies are kept."""
        return len(self.mask) // 2 + 1 if self.ising.hermitian else len(self.mask)

    @property
    def own_mirror(self) -> np.ndarray:
        """Which of them are their own mirror, so that half of their bins copy the other half."""
        return self.ising.hermitian & (2 * np.arange(self.num_columns) % len(self.mask) == 0)

    def kept(self, values: Array) -> Array:
        """From a full (axial, lateral) array."""
        return values.T[: self.num_columns]

    def whole(self, active: jax.Array) -> jax.Array:
        """With the lateral frequencies that are not kept."""
        return jnp.vstack([active, opposite(active[len(self.mask) - self.num_columns : 0 : -1])])

    def spectrum(self, image: Array) -> jax.Array:
        transform = jnp.fft.rfftn if self.ising.hermitian else jnp.fft.fftn
        return transform(image, axes=(1, 0), norm="ortho")

    def image(self, spectrum: jax.Array) -> jax.Array:
        transform = jnp.fft.irfftn if self.ising.hermitian else jnp.fft.ifftn
        return transform(spectrum, self.mask.shape[::-1], axes=(1, 0), norm="ortho")

    def white(self, rng_key: jax.Array) -> jax.Array:
        """An image of unit noise."""
        return white_noise(rng_key, self.mask.shape, not self.ising.hermitian, np.float32)

    def evidence(self, seen: jax.Array, noise: Array) -> jax.Array:
        """The log likelihood ratio for a bin being active, if it is `seen` through `noise`."""
        gain = self.slab / (self.slab + noise) / noise
        return (seen.real**2 + seen.imag**2) * gain - jnp.log1p(self.slab / noise)

    def reflect(self, bins: "Bins", active: jax.Array, seen: jax.Array, noise: Array) -> "Bins":
        """The bins with new indicators, and each coefficient on the far side of its mean."""
        shrinkage = self.slab / (self.slab + noise)
        mean, spread = shrinkage * seen, jnp.sqrt(shrinkage * noise)
        scatter = -jnp.where(bins.active, (bins.values - mean) * (1 / spread), bins.scatter)
        # 0 * mean keeps a NaN, which would otherwise just turn its bin off.
        return Bins(active, jnp.where(active, mean + spread * scatter, 0 * mean), scatter)


class Bins(NamedTuple):
    """`scatter` is unit noise: how far from its mean an inactive bin would land if turned on."""

    active: jax.Array
    values: jax.Array
    scatter: jax.Array


#: Takes a key and (bins, auxiliary variables), and gives the next such pair.
Sweep = Callable[[jax.Array, tuple[Bins, Any]], tuple[Bins, Any]]


class JointSupportKernel(SupportKernel):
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

    def _moves(self, frame: Frame) -> tuple[Callable[[jax.Array, Bins], Any], Sweep]:
        """A fresh draw of the auxiliary variables, and a sweep."""
        raise NotImplementedError

    def sample(
        self, state: SupportState, model_args: tuple, model_kwargs: dict | None
    ) -> SupportState:
        sites = trace_sites(self._model, state.z, model_args, model_kwargs)
        support, image = (only_site(sites, kind, observed=False) for kind in self.moved)
        observed = only_site(sites, NoisySamples, observed=True)
        prior, noise, mask = image["fn"], observed["fn"].noise_variance, observed["fn"].measured
        data = jnp.where(mask, observed["value"], 0)
        terms = support["fn"], prior.slab_variance * 1.0, noise * 1.0, mask.T > 0, data.T * 1.0
        frame = Frame(*single(terms))
        rng_key, (exact_key, sweep_key) = fast_keys(state.rng_key, 2)

        def redraw(_: jax.Array) -> tuple[jax.Array, jax.Array]:
            limits = {"tolerance": self._tolerance, "max_iterations": self._max_iterations}
            solution = image_given_support(exact_key, prior, noise, mask, data, **limits)
            return solution.value, ~solution.converged

        due = state.iteration % self._exact_every == 0
        values, failed = jax.lax.cond(
            due, redraw, lambda old: (old, jnp.array(False)), image["value"]
        )
        spectrum = frame.spectrum(single(values.T))
        bins = self._run(sweep_key, frame, Bins(frame.kept(support["value"]) > 0, *[spectrum] * 2))
        z = {
            support["name"]: frame.whole(bins.active).T.astype(jnp.int32),
            image["name"]: frame.image(bins.values).T.astype(values.dtype),
        }
        failed |= ~jnp.isfinite(bins.values).all()
        return SupportState(z, state.iteration + 1, failed, rng_key)

    def _run(self, rng_key: jax.Array, frame: Frame, bins: Bins) -> Bins:
        refresh, sweep = self._moves(frame)
        # Reflections swing the directions that only the prior holds. Fresh noise comes after about
        # a quarter of their period, when they have forgotten most.
        stretch = jnp.clip(jnp.sqrt(frame.slab / frame.noise), 1, self._sweeps).astype(int)

        def run_stretch(number: Array, bins: Bins) -> Bins:
            keys = split_key(jax.random.fold_in(rng_key, number), 3)
            bins = bins._replace(scatter=frame.spectrum(frame.white(keys[0])))
            return jax.lax.fori_loop(
                0,
                jnp.minimum(stretch, self._sweeps - number * stretch),
                lambda index, carry: sweep(
                    split_key(jax.random.fold_in(keys[1], index), 1)[0], carry
                ),
                (bins, refresh(keys[2], bins)),
            )[0]

        return jax.lax.fori_loop(0, -(-self._sweeps // stretch), run_stretch, bins)
