"""An exact Gibbs sampler for the roughness model.

The image is drawn afresh from its Gaussian, by perturbing the data and solving. Given the image
the hyperparameters θ can hardly move, so they also move with the whitened image ξ held still:

    x = m(θ) + σ P(θ)^−½ ξ

P is the circulant nearest to the image's precision, and m follows the mean as P would. Where AᴴA
is circulant ξ is independent of θ, and this move samples θ with the image integrated out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.infer.mcmc import MCMCKernel

from sparsescan._pytree import Array, pytree
from sparsescan.inference.base import Values
from sparsescan.inference.optimise.penalised import PenalisedSystem, penalty
from sparsescan.linalg.circulant import Circulant
from sparsescan.linalg.fields import fast_keys, normal_fields
from sparsescan.linalg.solvers import Solution
from sparsescan.models.roughness import SCALARS, RoughnessDensity, roughness

# Widths of the slice sampler's first interval, in standard deviations. A weight has a long tail
# where its part is nearly flat, and twice the width costs only one more evaluation.
_WHITENED_WIDTH, _PLAIN_WIDTH = 24.0, 100.0
_MOST_SHRINKS = 60


@pytree
class AnchoredPosterior:
    """The posterior, written round an image near its mean. Any anchor gives exact draws.

    Solving for the departure from the anchor makes a solve's tolerance relative to the
    posterior's spread, not to the far larger image.

    Attributes:
        logs: log (β₁, β₂, σ²) at which `image` is the mean. Fixed values are read from here.
        pull: Aᴴr, with r the anchor's residual; `misfit` is ‖r‖².
        directions: (inferred value, 3): steps in `logs` of one standard deviation.
    """

    density: RoughnessDensity
    system: PenalisedSystem
    logs: Array
    image: Array
    pull: Array
    misfit: Array
    directions: Array
    tolerance: Array
    max_iterations: Array

    def draw(self, rng_key: jax.Array, logs: Array) -> Solution:
        """An image from the Gaussian posterior at these hyperparameters."""
        sample_key, edge_key = fast_keys(rng_key, 2)[1]
        weights = jnp.exp(logs[:2])
        noise = jax.lax.complex(*normal_fields(sample_key, 2, self.density.samples.shape))
        down, along = normal_fields(edge_key, 2, (2, *self.image.shape))
        edges = jnp.roll(down, 1, -2) - down + jnp.roll(along, 1, -1) - along
        kick = jax.lax.complex(*(jnp.sqrt(weights)[:, None, None] * edges))
        kick += self.density.operator.adjoint(noise)
        right_side = self.pull - penalty(self.image, weights) + jnp.exp(logs[2] / 2) * kick
        solution = self.system.solve(weights, right_side, self.tolerance, self.max_iterations)
        return solution._replace(value=self.image + solution.value)

    def sums(self, image: jax.Array) -> jax.Array:
        """‖C Re x‖², ‖C Im x‖² and ‖y − A x‖²: all that the density reads of an image."""
        step = image - self.image
        growth = jnp.vdot(step, self.system.gram(step) - 2 * self.pull).real
        return jnp.append(roughness(image), self.misfit + growth)

    def log_density(self, logs: jax.Array, sums: jax.Array) -> jax.Array:
        """The joint density of the image and `logs`, up to a constant."""
        freedom = self.image.size - 1
        energy = (jnp.exp(logs[:2]) @ sums[:2] + sums[2]) / (2 * jnp.exp(logs[2]))
        normaliser = freedom * logs[:2].sum() / 2 - (freedom + self.density.num_samples) * logs[2]
        return normaliser - energy + self.density.log_prior(logs)


class RoughnessState(NamedTuple):
    z: Values
    solved: jax.Array
    iterations: jax.Array
    rng_key: jax.Array


class RoughnessGibbs(MCMCKernel):
    """A numpyro kernel for `posterior.density`. `init_params` are constrained."""

    sample_field = "z"

    def __init__(self, posterior: AnchoredPosterior) -> None:
        self._posterior = posterior
        self._inferred = {SCALARS[place]: place for place in posterior.density.inferred}

    def init(
        self, rng_key: jax.Array, num_warmup: int, init_params: Values, *model_arguments: Any
    ) -> RoughnessState:
        z = {name: jnp.asarray(init_params[name]) for name in ("image", *self._inferred)}
        return RoughnessState(z, jnp.array(True), jnp.array(0), rng_key)

    def sample(self, state: RoughnessState, *model_arguments: Any) -> RoughnessState:
        rng_key, image_key, plain_key, whitened_key = jax.random.split(state.rng_key, 4)
        logs = jnp.asarray(self._posterior.logs)
        for name, place in self._inferred.items():
            logs = logs.at[place].set(jnp.log(state.z[name]))
        image, solved, iterations = self._posterior.draw(image_key, logs)
        if self._inferred:
            logs, (image, sums) = self._move_whitened(whitened_key, logs, image)
            logs = self._move_plain(plain_key, logs, sums)
        z = {name: jnp.exp(logs[place]) for name, place in self._inferred.items()}
        z["image"] = jnp.stack([image.real, image.imag])
        return RoughnessState(z, solved, iterations, rng_key)

    def _move_whitened(
        self, rng_key: jax.Array, logs: jax.Array, image: jax.Array
    ) -> tuple[jax.Array, Any]:
        posterior = self._posterior
        spectrum, anchor = posterior.system.spectrum, jnp.fft.fft2(posterior.image)
        source = Circulant.penalised(spectrum, jnp.exp(posterior.logs[:2]))(anchor)
        precision = Circulant.penalised(spectrum, jnp.exp(logs[:2]))
        departure = jnp.fft.fft2(image) - precision.inverse()(source)
        whitened = precision.root()(departure) / jnp.exp(logs[2] / 2)

        def log_density(logs: jax.Array) -> tuple[jax.Array, Any]:
            covariance = Circulant.penalised(spectrum, jnp.exp(logs[:2])).inverse()
            spread = jnp.exp(logs[2] / 2) * covariance.root()(whitened)
            image = jnp.fft.ifft2(covariance(source) + spread)
            jacobian = image.size * logs[2] + jnp.log(covariance.determinant).sum() / 2
            sums = posterior.sums(image)
            return posterior.log_density(logs, sums) + jacobian, (image, sums)

        return slice_along(rng_key, log_density, logs, _WHITENED_WIDTH * posterior.directions)

    def _move_plain(self, rng_key: jax.Array, logs: jax.Array, sums: jax.Array) -> jax.Array:
        """Given the image. This one mixes where the circulant is far from the truth."""
        posterior = self._posterior
        steps = jnp.eye(3)[jnp.array(posterior.density.inferred)]
        if "noise_variance" in self._inferred:
            # The image pins each β/σ², so σ² moves furthest with the weights in tow.
            steps = steps.at[-1].set(steps.sum(axis=0))
        steps *= _PLAIN_WIDTH / posterior.image.size**0.5
        return slice_along(rng_key, lambda at: (posterior.log_density(at, sums), ()), logs, steps)[
            0
        ]


def slice_along(
    rng_key: jax.Array,
    log_density: Callable[[jax.Array], tuple[jax.Array, Any]],
    start: jax.Array,
    steps: jax.Array,
) -> tuple[jax.Array, Any]:
    """Neal's slice sampler along each step in turn, shrinking an interval one step long.

    It needs no gradient and no tuning. `log_density` also gives a by-product, which is returned
    for the last point.
    """

    def along(index: jax.Array, current: tuple) -> tuple:
        point, (height, _) = current
        level_key, place_key, try_key = jax.random.split(jax.random.fold_in(rng_key, index), 3)
        level = height - jax.random.exponential(level_key)
        shares = jax.random.uniform(try_key, (_MOST_SHRINKS,))

        def attempt(carry: tuple) -> tuple:
            count, low, high, _, kept = carry
            offset = low + (high - low) * shares[count]
            proposal = point + offset * steps[index]
            found = log_density(proposal)
            inside = found[0] > level
            kept = jax.tree.map(
                lambda new, old: jnp.where(inside, new, old), (proposal, found), kept
            )
            low, high = jnp.where(offset < 0, offset, low), jnp.where(offset < 0, high, offset)
            return count + 1, low, high, inside, kept

        low = -jax.random.uniform(place_key)
        first = (0, low, low + 1, jnp.array(False), current)
        return jax.lax.while_loop(lambda c: ~c[3] & (c[0] < _MOST_SHRINKS), attempt, first)[-1]

    point, (_, product) = jax.lax.fori_loop(0, len(steps), along, (start, log_density(start)))
    return point, product
