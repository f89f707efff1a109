"""An exact Gibbs sampler for the Lorentzian model.

The prior is a Gamma mixture of Gaussians: (1 + s)^−p ∝ ∫ λ^(p−1) exp(−λ(1 + s)) dλ. Given λ the
image is Gaussian with precision Q, and leapfrog steps of size 1 with mass M conserve

    uᵀQu / 2 + rᵀ(M − Q/4)⁻¹r / 2

exactly. So with momentum r ~ N(0, M − Q/4) no move is rejected, at any image size. For the
diagonal M used here, M − Q/4 is a sum of squares, and r costs one FFT.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpyro.infer.mcmc import MCMCKernel

from sparsescan.errors import InputError
from sparsescan.inference.base import Values
from sparsescan.linalg.fields import fast_keys, gamma_field, normal_fields, stored
from sparsescan.models.base import is_inferred, log_prior_of_logs
from sparsescan.models.lorentzian import LorentzianDensity, edge_size, squared_gradient

SCALARS = ("width_real", "width_imag", "noise_variance")

# Above 1, so that the stiffest mode still gets some momentum.
_MASS_MARGIN = 1.1
_STEPS_PER_RATIO = 5.0
_MOST_STEPS = 64
_SCALAR_STEP = 0.5


class EdgeWeights(NamedTuple):
    """The precision of the difference between each pixel and each of its four neighbours."""

    below: jax.Array
    right: jax.Array
    above: jax.Array
    left: jax.Array

    @classmethod
    def of(cls, mixing: jax.Array, widths: jax.Array) -> "EdgeWeights":
        """An edge belongs to two blocks, and takes half of its weight from each."""
        precision = 1 / widths[:, None, None] ** 2
        below = precision * (mixing + jnp.roll(mixing, 1, -1))
        right = precision * (mixing + jnp.roll(mixing, 1, -2))
        return cls(below, right, jnp.roll(below, 1, -2), jnp.roll(right, 1, -1))

    @property
    def diagonal(self) -> jax.Array:
        return self.below + self.right + self.above + self.left

    def apply(self, parts: jax.Array) -> jax.Array:
        """DᵀWD u."""
        padded = jnp.pad(parts, [(0, 0)] * (parts.ndim - 2) + [(1, 1), (1, 1)], mode="wrap")
        return (
            self.below * (parts - padded[..., 2:, 1:-1])
            + self.right * (parts - padded[..., 1:-1, 2:])
            + self.above * (parts - padded[..., :-2, 1:-1])
            + self.left * (parts - padded[..., 1:-1, :-2])
        )


class LorentzianState(NamedTuple):
    z: Values
    scalar_mass: jax.Array
    acceptance_rate: jax.Array
    diverging: jax.Array
    num_steps: jax.Array
    rng_key: jax.Array


class LorentzianGibbs(MCMCKernel):
    """A numpyro kernel for `Lorentzian(...).bind(scan).model`. `init_params` are constrained."""

    sample_field = "z"

    def __init__(self, model: LorentzianDensity) -> None:
        self._density = model
        self._inferred = [name for name in SCALARS if is_inferred(getattr(model, name))]

    def init(
        self,
        rng_key: jax.Array,
        num_warmup: int,
        init_params: Values | None = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> LorentzianState:
        if init_params is None:
            raise InputError(f"LorentzianGibbs needs init_params for {['image', *self._inferred]}")
        z = {name: jnp.asarray(init_params[name]) for name in ("image", *self._inferred)}
        pixels = z["image"][0].size
        # The curvature in the log widths is near this at the mode, whatever the image.
        mass = pixels * jnp.array([[1.0, -0.5, 0], [-0.5, 1.0, 0], [0, 0, 0]])
        mass = mass.at[2, 2].set(self._density.encoding.num_samples)
        bend = -jnp.diag(jax.hessian(self._log_prior)(jnp.log(self._scalars(z))))
        mass += jnp.diag(jnp.maximum(jnp.nan_to_num(bend), 0))
        return LorentzianState(z, mass, jnp.ones(()), jnp.array(False), jnp.array(0), rng_key)

    def sample(
        self, state: LorentzianState, model_args: tuple, model_kwargs: dict | None
    ) -> LorentzianState:
        rng_key, keys = fast_keys(state.rng_key, 5)
        image, scalars = state.z["image"], self._scalars(state.z)
        squares = stored(squared_gradient, image)
        misfit = jnp.zeros(())
        if "noise_variance" in self._inferred:
            misfit = jnp.sum(jnp.abs(self._density.encoding.residual(image)) ** 2)
        acceptance, diverging = state.acceptance_rate, state.diverging
        if self._inferred:
            scalars, acceptance, diverging = self._move_scalars(
                keys[0], scalars, state.scalar_mass, squares, misfit
            )

        def draw_mixing(squares: jax.Array) -> jax.Array:
            gammas = gamma_field(keys[1], self._density.exponent, squares.shape[1:])
            return gammas / edge_size(squares, scalars)

        mixing = stored(draw_mixing, squares)
        if self._inferred:
            scalars = self._redraw_scalars(keys[2], scalars, mixing * squares, misfit)
        weights = stored(EdgeWeights.of, mixing, scalars[:2])
        image, num_steps = self._move_image(keys[3], image, weights, scalars[2])
        if "width_imag" in self._inferred:
            image, scalars = self._stretch_imaginary(keys[4], image, scalars)
        z = {"image": image} | {name: scalars[SCALARS.index(name)] for name in self._inferred}
        return LorentzianState(z, state.scalar_mass, acceptance, diverging, num_steps, rng_key)

    def _scalars(self, z: Values) -> jax.Array:
        return jnp.stack([z.get(name, getattr(self._density, name)) for name in SCALARS])

    def _log_prior(self, logs: jax.Array) -> jax.Array:
        return log_prior_of_logs((getattr(self._density, name) for name in SCALARS), logs)

    def _move_scalars(
        self,
        rng_key: jax.Array,
        scalars: jax.Array,
        mass: jax.Array,
        squares: jax.Array,
        misfit: jax.Array,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """HMC on the log scalars with λ integrated out.

        Paths run for up to half a period. Overshooting so speeds the widths' slow drift.
        """
        density, origin = self._density, jnp.log(scalars)
        free = jnp.array([SCALARS.index(name) for name in self._inferred])
        mass = mass[jnp.ix_(free, free)]
        inverse_mass = jnp.linalg.inv(mass)
        first_size = edge_size(squares, scalars)

        def energy_change(moves: jax.Array) -> jax.Array:
            # Differences are summed, since float32 cannot resolve them in the totals.
            shift = jnp.zeros(3).at[free].set(moves)
            growth = jnp.expm1(-2 * shift[:2]) / scalars[:2] ** 2
            edges = jnp.log1p((growth[0] * squares[0] + growth[1] * squares[1]) / first_size)
            return (
                density.exponent * edges.sum()
                + (edges.size - 1) * shift[:2].sum()
                + misfit / (2 * scalars[2]) * jnp.expm1(-shift[2])
                + density.encoding.num_samples * shift[2]
                + self._log_prior(origin)
                - self._log_prior(origin + shift)
            )

        def leapfrog(_: int, carry: tuple) -> tuple:
            moves, momentum = carry
            moves += _SCALAR_STEP / 2 * inverse_mass @ momentum
            momentum -= _SCALAR_STEP * jax.grad(energy_change)(moves)
            return moves + _SCALAR_STEP / 2 * inverse_mass @ momentum, momentum

        momentum_key, length_key, accept_key = jax.random.split(rng_key, 3)
        first = jnp.linalg.cholesky(mass) @ jax.random.normal(momentum_key, free.shape)
        length = jax.random.randint(length_key, (), 3, 7)
        moves, last = jax.lax.fori_loop(0, length, leapfrog, (jnp.zeros_like(first), first))
        kinetic = (last @ inverse_mass @ last - first @ inverse_mass @ first) / 2
        error = energy_change(moves) + kinetic
        acceptance = jnp.nan_to_num(jnp.minimum(1, jnp.exp(-error)))
        accepted = jax.random.uniform(accept_key) < acceptance
        scalars = jnp.where(accepted, scalars.at[free].multiply(jnp.exp(moves)), scalars)
        # Leaving a bounded prior is an ordinary rejection.
        return scalars, acceptance, (error > 1000) & jnp.isfinite(error)

    def _redraw_scalars(
        self, rng_key: jax.Array, scalars: jax.Array, weighted_squares: jax.Array, misfit: jax.Array
    ) -> jax.Array:
        """A Metropolis step given λ, from Cauchy proposals round the conjugate modes.

        HMC stalls far out in the tails, where chains start. This step works from anywhere.
        """
        draw_key, accept_key = jax.random.split(rng_key)
        freedom = (weighted_squares[0].size - 1) / 2
        shapes = jnp.array([freedom, freedom, self._density.encoding.num_samples])
        rates = jnp.append(weighted_squares.sum(axis=(1, 2)), misfit / 2)
        inferred = jnp.array([name in self._inferred for name in SCALARS])
        powers, modes = jnp.array([2, 2, 1]), jnp.where(inferred, rates / shapes, 1)
        # In t = log(value^power / mode) the conditional is exp(−shape (t + e^−t)).
        old = powers * jnp.log(scalars) - jnp.log(modes)
        new = jnp.where(inferred, jax.random.cauchy(draw_key, (3,)) / jnp.sqrt(shapes), old)

        def log_weight(t: jax.Array) -> jax.Array:
            weights = jnp.log1p(shapes * t**2) - shapes * (t + jnp.expm1(-t))
            logs = (t + jnp.log(modes)) / powers
            return jnp.where(inferred, weights, 0).sum() + self._log_prior(logs)

        accepted = jnp.log(jax.random.uniform(accept_key)) < log_weight(new) - log_weight(old)
        return jnp.where(accepted, scalars * jnp.exp((new - old) / powers), scalars)

    def _move_image(
        self, rng_key: jax.Array, image: jax.Array, weights: EdgeWeights, variance: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        encoding = self._density.encoding
        edge_key, sample_key, length_key = jax.random.split(rng_key, 3)
        mass = (_MASS_MARGIN * encoding.gain / variance + 2 * weights.diagonal) / 4
        # 4M − Q = Σ_edges w (eᵢ + eⱼ)(eᵢ + eⱼ)ᵀ + Tᴴ(margin − mask)T / σ², with T the transform.
        edge_noise = normal_fields(edge_key, 2, image.shape)
        below, right = (
            jnp.sqrt(weights.below) * edge_noise[0],
            jnp.sqrt(weights.right) * edge_noise[1],
        )
        sample_noise = jax.lax.complex(*normal_fields(sample_key, 2, encoding.samples.shape))
        momentum = (
            below
            + jnp.roll(below, 1, -2)
            + right
            + jnp.roll(right, 1, -1)
            + encoding.adjoint(jnp.sqrt((_MASS_MARGIN - encoding.mask) / variance) * sample_noise)
        ) / 2

        # XLA vectorises the loop far better with the two parts as separate arrays.
        part_weights = [EdgeWeights(*(edge[part] for edge in weights)) for part in range(2)]
        inverse_masses, zero_filled = tuple(1 / mass), encoding.back_project(encoding.samples)
        precision = 1 / variance

        def leapfrog(step: jax.Array, carry: tuple) -> tuple:
            parts, momenta = carry
            pull = encoding.gram(parts) - zero_filled
            momenta = tuple(
                momentum - jnp.where(step == 0, 0.5, 1) * (force * precision + edges.apply(part))
                for momentum, force, edges, part in zip(
                    momenta, (pull.real, pull.imag), part_weights, parts, strict=True
                )
            )
            return jax.tree.map(lambda u, r, w: u + w * r, parts, momenta, inverse_masses), momenta

        # What the data leave open moves at √(prior precision / mass) a step, so cleaner scans
        # need longer paths. A random length avoids resonance.
        softest = jnp.argmin(weights.below[:, 0, 0])
        ratio = jnp.sqrt(mass[softest].mean() / weights.below[softest].mean())
        typical = jnp.minimum(_STEPS_PER_RATIO * ratio, _MOST_STEPS)
        num_steps = jnp.ceil(typical * jax.random.uniform(length_key, minval=0.5, maxval=1.5))
        num_steps = num_steps.astype(int)
        parts, _ = jax.lax.fori_loop(0, num_steps, leapfrog, (tuple(image), tuple(momentum)))
        return jnp.stack(parts), num_steps

    def _stretch_imaginary(
        self, rng_key: jax.Array, image: jax.Array, scalars: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Scale Im u about its mean together with its width, which leaves the edge terms alone.

        Without this the width barely moves when the imaginary part is weaker than the noise.
        """
        encoding = self._density.encoding
        direction = jnp.stack([jnp.zeros_like(image[1]), image[1] - image[1].mean()])
        effect = encoding.mask * encoding.transform(direction)
        size = jnp.sum(effect.real**2 + effect.imag**2)
        slope = (effect.conj() * encoding.residual(image)).real.sum()
        propose_key, accept_key = jax.random.split(rng_key)
        # The likelihood is Gaussian in the factor, so it serves as the proposal.
        factor = 1 - slope / size + jnp.sqrt(scalars[2] / size) * jax.random.normal(propose_key)
        proposal = scalars.at[1].multiply(factor)
        log_ratio = self._log_prior(jnp.log(proposal)) - self._log_prior(jnp.log(scalars))
        accepted = jnp.log(jax.random.uniform(accept_key)) < log_ratio - jnp.log(factor)
        factor = jnp.where(accepted & (factor > 0), factor, 1)
        return image + (factor - 1) * direction, scalars.at[1].multiply(factor)
