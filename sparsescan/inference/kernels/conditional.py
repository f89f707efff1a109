"""A `FilterField` image under `Measurements`, which is Gaussian given its mixing variables."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp

from sparsescan._pytree import Array
from sparsescan.inference.kernels.block import only_site
from sparsescan.inference.kernels.whitening import Anchor
from sparsescan.linalg.circulant import as_complex, as_parts, preconditioner
from sparsescan.linalg.fields import normal_fields, split_key, stored
from sparsescan.linalg.fourier import PLANE, mirrored
from sparsescan.linalg.leapfrog import Likelihood, glide, whitened_glide
from sparsescan.linalg.perturb import perturb_and_solve
from sparsescan.linalg.sample_points import filtered
from sparsescan.linalg.solvers import Descent, Solution, minimise_cg, solve_cg
from sparsescan.models import FilterField, Measurements
from sparsescan.models.potentials import Gaussian

_ROUNDING = 1e-3
# Frequencies are levelled where the data outweigh this share of the prior's mean strength.
_LEVEL = 0.5


class Conditional:
    """The terms in a trace of the model. Images are the field's `parts`, as precise as the data."""

    def __init__(self, sites: Any) -> None:
        prior = only_site(sites, FilterField, observed=False)
        seen = only_site(sites, Measurements, observed=True)
        self.field, self.operator, self.data = (
            prior["fn"],
            seen["fn"].operator,
            jnp.asarray(seen["value"]),
        )
        self.samples = seen["fn"]
        self.dtype = jnp.result_type(self.data.real, 0.0)
        self.image = self.field.parts(jnp.asarray(prior["value"], self.dtype))
        variance = jnp.asarray(seen["fn"].noise_variance, float)
        precisions = (self.field.widths**-2)[self.field.owners]
        self.logs = jnp.log(variance * jnp.concatenate([precisions, jnp.ones_like(precisions[:1])]))
        self.variance = variance.astype(self.dtype)
        self.precisions = precisions.astype(self.dtype)

    def _site(self, parts: Array) -> jax.Array:
        return self.field.site(jnp.asarray(parts))

    def _parts(self, site: jax.Array) -> jax.Array:
        return self.field.parts(site.astype(self.dtype))

    def residual(self, image: Array) -> jax.Array:
        return jnp.where(
            self.operator.measured, self.data - self.operator.forward(self._site(image)), 0
        )

    def adjoint(self, data: Array) -> jax.Array:
        return self._parts(self.operator.adjoint(jnp.where(self.operator.measured, data, 0)))

    def normal(self, image: Array) -> jax.Array:
        return self._parts(self.operator.normal(self._site(image)))

    @cached_property
    def pull(self) -> jax.Array:
        """The adjoint of the image's residual. A caller who has it more cheaply may set it."""
        return self.adjoint(self.residual(self.image))

    @cached_property
    def spectrum(self) -> jax.Array:
        spectrum = self.operator.nearest_spectrum(self._site(self.image))
        return spectrum + 1e-9 * spectrum.mean()

    @property
    def can_glide(self) -> bool:
        """A Gaussian prior suits a circulant preconditioner so well that a solve is the quicker."""
        is_known = self.operator.bound() is not None or self.operator.is_convolution
        return is_known and type(self.field.potential) is not Gaussian

    def rough_image(self, rng_key: jax.Array) -> jax.Array:
        """The adjoint of the data at its best scale, with noise so that it is nowhere flat."""
        image = self.adjoint(self.data)
        image *= jnp.sum(image**2) / jnp.sum(image * self.normal(image))
        return self._site(image + 0.05 * image.std() * jax.random.normal(rng_key, image.shape))

    def anchor(self, image: jax.Array, mixing: jax.Array) -> Anchor:
        return Anchor(image, self.adjoint(self.residual(image)), self.logs, self._prior(mixing))

    def _prior(self, mixing: jax.Array) -> jax.Array:
        """The spectrum of the stencil, were the mixing variables even."""
        return self.field.bank.spectrum(2 * mixing.mean(axis=PLANE), mixing.shape[-2:])

    def glide(
        self, rng_key: jax.Array, mixing: jax.Array, steps: jax.Array
    ) -> tuple[Solution, Array]:
        """A leapfrog path, and the power of its length as which its squared reach was growing."""
        move = self._glide_whitened if self.operator.bound() is None else self._glide_bounded
        moved, speed, is_stable = move(rng_key, mixing, steps)
        gained = ((2 * (moved - self.image) - speed) * speed).sum(axis=PLANE)
        growth = steps * jnp.mean(gained / ((moved - self.image) ** 2).sum(axis=PLANE))
        return Solution(moved, is_stable, steps), growth

    def _glide_whitened(self, rng_key: jax.Array, mixing: jax.Array, steps: jax.Array) -> tuple:
        """A filter levels the data's strong frequencies, and a gain the prior's strong pixels.

        In the other order, the rough gain would scatter every frequency into the strong ones.
        """
        stencil, weights = self.field.stencil(mixing), self.variance * self.precisions
        level = _LEVEL * weights * stencil.diagonal.mean(PLANE, keepdims=True)
        spectrum = jnp.maximum(self.spectrum, mirrored(self.spectrum))
        gains, damping = stored(
            lambda level: (
                (level + weights * stencil.bound()) ** -0.5,
                (1 + spectrum / level) ** -0.5,
            ),
            level,
        )

        def coloured(white: jax.Array) -> jax.Array:
            return filtered(jnp.sqrt(self.variance) * gains * white, damping)

        def whitened(force: jax.Array) -> jax.Array:
            return gains * filtered(force, damping) / jnp.sqrt(self.variance)

        def matrix(white: jax.Array) -> jax.Array:
            parts = coloured(white)
            return whitened(self.normal(parts) + weights * stencil(parts))

        slope = whitened(weights * stencil(self.image) - self.pull)
        place, speed, is_stable = whitened_glide(rng_key, matrix, slope, steps)
        return self.image + coloured(place), coloured(speed), is_stable

    def _glide_bounded(self, rng_key: jax.Array, mixing: jax.Array, steps: jax.Array) -> tuple:
        move_key, slack_key = split_key(rng_key)
        operator, bank, arrays = (
            self.operator,
            self.field.bank,
            (self.image, self.adjoint(self.data), mixing),
        )
        if is_turned := operator.prefers_turned:
            operator, bank = operator.turned(), bank.turned()
            arrays = stored(lambda arrays: tuple(one.swapaxes(*PLANE) for one in arrays), arrays)
        image, source, mixing = arrays
        precision = 1 / self.variance

        def slope(parts: Any) -> list[jax.Array]:
            mapped = self._parts(operator.normal(self._site(jnp.stack(parts))))
            return [(a - b) * precision for a, b in zip(mapped, source, strict=True)]

        slack = self._parts(operator.slack(slack_key, self._site(image)))
        bound = jnp.asarray(operator.bound(), self.dtype) * precision
        likelihood = Likelihood(slope, bound, list(slack * jnp.sqrt(precision)))
        stencil = bank.precision(2 * mixing)
        moved, speed = glide(move_key, image, stencil, self.precisions, steps, likelihood)
        return *(one.swapaxes(*PLANE) if is_turned else one for one in (moved, speed)), True

    def solve(
        self, rng_key: jax.Array, mixing: jax.Array, tolerance: Array, limit: Array
    ) -> Solution:
        """An independent draw. Solving for the step to it scales `tolerance` to the spread."""
        kick_key, noise_key = split_key(rng_key)
        bank, stencil, count = self.field.bank, self.field.stencil(mixing), len(self.image)
        weights = self.variance * self.precisions
        spreads = jnp.repeat(jnp.sqrt(2 * mixing), bank.shape[1], axis=0)[:, None]
        kick = bank.adjoint(
            spreads * normal_fields(kick_key, len(spreads), self.image.shape, self.dtype)
        )
        force = jnp.sqrt(self.variance * weights) * kick - weights * stencil(self.image)
        prior = self._prior(mixing)
        inverse = preconditioner(self.spectrum, self.operator.gain, weights, prior)
        # The circulant has the prior's mean strength, and this puts back how it varies.
        gain = self.spectrum.mean() if self.operator.gain is None else self.operator.gain
        level = prior.mean(PLANE, keepdims=True)
        even = jnp.sqrt((gain + weights * level) / (gain + weights * stencil.diagonal))

        def explain(residual: jax.Array) -> Solution:
            return solve_cg(
                lambda parts: self.normal(parts) + weights * stencil(parts),
                self.adjoint(residual) + force,
                tolerance=tolerance,
                max_iterations=limit,
                precondition=lambda parts: (
                    even * as_parts(inverse(as_complex(even * parts)), count)
                ),
            )

        power = self.variance * (1 + jnp.iscomplexobj(self.data))
        return perturb_and_solve(noise_key, self.image, self.residual(self.image), power, explain)

    def mean_mixing(self, responses: jax.Array) -> jax.Array:
        # The offset rounds the corner of a potential such as √s, which would stall a descent.
        squares = self.field.squares(responses) + _ROUNDING
        slopes = jax.grad(lambda squares: self.field.potential.energy(squares).sum())(squares)
        return slopes / len(squares)

    def descend(self, spread: Array, tolerance: Array, max_iterations: int) -> Descent:
        """To the nearest mode, through the quadratics that the mixing variables' means give.

        `spread` is added to the field's squared responses, which smooths the energy.
        """
        bank, source = self.field.bank, self.adjoint(self.residual(0 * self.image))
        precisions, gain = self.precisions, self.operator.gain
        diagonal = (self.spectrum.mean() if gain is None else gain) / self.variance

        sizes = (
            (bank.taps**2).sum(axis=(2, 3)).reshape(-1, *[1] * self.image.ndim).astype(self.dtype)
        )

        def reweigh(image: jax.Array) -> tuple[jax.Array, jax.Array]:
            """Each filter's weights, and the prior's slope."""
            responses = bank.responses(image)
            mixing = self.mean_mixing(bank.grouped(responses**2) + spread)
            weights = 2 * jnp.repeat(mixing, bank.shape[1], axis=0)[:, None]
            return weights, precisions * bank.adjoint(weights * responses)

        def gradient(image: jax.Array, prior: tuple) -> tuple[jax.Array, jax.Array]:
            raw = (self.normal(image) - source) / self.variance + prior[1]
            return raw, raw / (diagonal + precisions * sum(sizes * prior[0]))

        def line_search(_: Any, direction: jax.Array, slope: jax.Array, prior: tuple) -> jax.Array:
            # The quadratic lies above the energy, so its minimum is a safe step.
            bend = jnp.sum(direction * self.normal(direction)) / self.variance
            bend += jnp.sum(precisions * sum(prior[0] * bank.responses(direction) ** 2))
            return jnp.where(bend > 0, -slope / bend, 0)

        return minimise_cg(
            gradient,
            line_search,
            self.image,
            tolerance=tolerance,
            max_iterations=max_iterations,
            context=reweigh(self.image),
            update=lambda _, image, __: reweigh(image),
        )._replace(context=None)
