"""A Metropolis-Hastings move for a few values whose density is nearly Gaussian, and dear.

It takes two gradients. The proposal turns the point through an angle round the Newton step's end,
and so is exact for a Gaussian of the given curvature. Beyond a right angle it overshoots, which
speeds a slow drift.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsescan._pytree import Array
from sparsescan.linalg.fields import normal_fields

_WIDEST_ANGLE, _TARGET_ACCEPTANCE = 2.6, 0.65
# No Newton step is longer than this, in values that are as a rule logarithms.
_LONGEST_STEP = 1.0
# A point this many standard deviations out has not reached the posterior yet.
_FAR = 8.0


class Tuning(NamedTuple):
    curvature: Array
    angle: Array


def newton_move(
    rng_key: jax.Array,
    energy: Callable[[jax.Array], tuple[jax.Array, Any]],
    start: jax.Array,
    tuning: Tuning,
    gain: Array,
) -> tuple[jax.Array, Any, jax.Array, Tuning]:
    """The next point, `energy`'s by-product there, the chance of the move, and the new tuning.

    With a `gain` above 0 the tuning adapts, and the move need not be exact.
    """
    normals = normal_fields(rng_key, len(start) + 2, ())
    share, threshold = jax.scipy.special.ndtr(normals[:2])
    root = jnp.linalg.cholesky(tuning.curvature)
    covariance = jnp.linalg.inv(tuning.curvature)
    # A small angle now and then lets a chain that is not tuned climb out of the tails.
    angle = tuning.angle * jnp.minimum(1, 10 * share) ** 2
    noise = jnp.sin(angle) * covariance @ root @ normals[2:]

    def look(point: jax.Array, _: None) -> tuple[jax.Array, tuple]:
        (value, product), slope = jax.value_and_grad(energy, has_aux=True)(point)
        step = covariance @ slope
        is_far = (gain > 0) & (step @ slope > _FAR**2)
        step /= jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)
        middle = point - jnp.where(is_far, 1, 1 - jnp.cos(angle)) * step
        return middle + noise, (point, value, slope, middle, is_far, product)

    points, values, slopes, middles, is_far, products = jax.lax.scan(look, start, length=2)[1]
    there, back = jnp.sum(((points[::-1] - middles) @ root / jnp.sin(angle)) ** 2, axis=1) / 2
    log_ratio = values[0] - values[1] + jnp.where(is_far[0], 0, there - back)
    chance = jnp.nan_to_num(jnp.minimum(1, jnp.exp(log_ratio)))
    taken = (threshold < chance).astype(int)

    # BFGS, from the two gradients.
    move, change = points[1] - points[0], slopes[1] - slopes[0]
    expected = tuning.curvature @ move
    update = jnp.outer(change, change) / (change @ move) - jnp.outer(expected, expected) / (
        expected @ move
    )
    usable = (change @ move > 0) & jnp.isfinite(update).all()
    angle = tuning.angle * jnp.exp(gain * ~is_far[0] * (chance - _TARGET_ACCEPTANCE) / 2)
    # Where the energy bends the wrong way or is not finite, the step was too long.
    curvature = tuning.curvature + gain * jnp.where(usable, update, (1 - taken) * tuning.curvature)
    tuning = Tuning(curvature, jnp.minimum(angle, _WIDEST_ANGLE))
    return points[taken], jax.tree.map(lambda both: both[taken], products), chance, tuning
