"""Move a Gaussian image by leapfrog steps, with nothing to reject.

For a precision Q, leapfrog steps of size 1 with mass M conserve

    uᵀQu / 2 + rᵀ(M − Q/4)⁻¹r / 2

exactly. So with momentum r ~ N(0, M − Q/4) every move is accepted, at any image size.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array
from sparsescan.linalg.fields import normal_fields, stored
from sparsescan.linalg.solvers import Map
from sparsescan.linalg.stencils import Stencil

# The stencil's share of 4M is this many times its bound. The root of what that leaves over is
# then a short polynomial in the stencil, to 1e-5, and far cheaper than a normal for each entry.
_MARGIN = 1.5
_ROOT = (
    np.polynomial.Chebyshev.interpolate(lambda x: np.sqrt(1 - x), 5, [0, 1 / _MARGIN])
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
)
# Lanczos's estimate can only fall short. The momentum is right until it is a quarter too small, and
# the path stable until it is half.
_LANCZOS_STEPS, _EIGENVALUE_MARGIN = 8, 2.0


class Likelihood(NamedTuple):
    """The data's share of Q, L: its energy's `slope`, a diagonal `bound`, a draw of bound − L."""

    slope: Callable[[Sequence[jax.Array]], Sequence[Array]]
    bound: Array
    slack: Sequence[Array]


def glide(
    rng_key: jax.Array,
    parts: jax.Array,
    stencil: Stencil,
    precisions: Array,
    num_steps: Array,
    likelihood: Likelihood | None = None,
) -> tuple[jax.Array, jax.Array]:
    """The path's end, and its last step.

    `parts` has the parts first, and each has the prior precision `precisions` × `stencil`.
    """
    nothing = [0.0] * len(parts)
    slope, bound, slack = likelihood or Likelihood(lambda _: nothing, 0.0, nothing)
    room = stored(lambda it: _MARGIN * it.bound() + jnp.finfo(parts.dtype).tiny, stencil)
    # XLA vectorises the loops far better with the parts as separate arrays.
    white = list(jnp.sqrt(room) * normal_fields(rng_key, len(parts), room.shape, parts.dtype))
    root = jnp.asarray(_ROOT, parts.dtype)

    def horner(index: jax.Array, totals: list) -> list:
        return [(root[index] * v + stencil(t)) / room for v, t in zip(white, totals, strict=True)]

    drawn = jax.lax.fori_loop(1, len(root), horner, [root[0] * v / room for v in white])
    momenta = [
        (jnp.sqrt(precision) * room * own + other) / 2
        for precision, own, other in zip(precisions, drawn, slack, strict=True)
    ]
    inverse_masses = [4 / (precision * room + bound) for precision in precisions]
    precisions = list(precisions)

    def leapfrog(step: jax.Array, carry: tuple) -> tuple:
        images, momenta = carry
        length = jnp.where(step == 0, 0.5, 1).astype(parts.dtype)
        momenta = [
            momentum - length * (force + precision * stencil(image))
            for momentum, force, precision, image in zip(
                momenta, slope(images), precisions, images, strict=True
            )
        ]
        return jax.tree.map(lambda u, r, w: u + w * r, images, momenta, inverse_masses), momenta

    images, momenta = jax.lax.fori_loop(0, num_steps, leapfrog, (list(parts), momenta))
    return jnp.stack(images), jnp.stack(momenta) * jnp.stack(inverse_masses)


def _largest_eigenvalue(matrix: Map, start: jax.Array) -> jax.Array:
    def extend(carry: tuple, _: None) -> tuple:
        previous, vector, length = carry
        vector /= jnp.maximum(length, jnp.finfo(length.dtype).tiny)
        mapped = matrix(vector) - length * previous
        own = jnp.vdot(vector, mapped)
        mapped -= own * vector
        length = jnp.linalg.norm(mapped)
        return (vector, mapped, length), (own, length)

    first = 0 * start, start, jnp.linalg.norm(start)
    found: tuple = jax.lax.scan(extend, first, length=_LANCZOS_STEPS)
    diagonal, beside = found[1]
    lower = jnp.diag(diagonal) + jnp.diag(beside[:-1], -1)
    return jnp.linalg.eigvalsh(lower, symmetrize_input=False)[-1]


def whitened_glide(
    rng_key: jax.Array, matrix: Map, slope: jax.Array, num_steps: Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The path's end, its last step, and whether it was stable.

    For a precision that no diagonal bounds well, in coordinates that give it a moderate range. The
    path starts at 0, where the energy has this `slope`, and `matrix` for its curvature. The mass is
    one number, from an estimate of the largest eigenvalue that never reads the image.
    """
    probe, white = normal_fields(rng_key, 2, slope.shape, slope.dtype)
    room = _EIGENVALUE_MARGIN * _largest_eigenvalue(matrix, probe)
    series = jnp.asarray(_ROOT, slope.dtype)

    def horner(index: jax.Array, total: jax.Array) -> jax.Array:
        return series[index] * white + matrix(total) / room

    def leapfrog(step: jax.Array, carry: tuple) -> tuple:
        place, speed, force, _ = carry
        change = 4 / room * matrix(speed)
        bend, force = jnp.vdot(speed, change) / jnp.vdot(speed, speed), force + change
        return place + speed - force, speed - force, force, bend

    drawn = jax.lax.fori_loop(1, len(series), horner, series[0] * white)
    first = 2 * (drawn / jnp.sqrt(room) - slope / room)
    carry = first, first, 4 / room * slope, 0 * room
    place, speed, _, bend = jax.lax.fori_loop(1, num_steps, leapfrog, carry)
    # A mode that has grown would give the speed a curvature that no stable one has.
    return place, speed, bend < 4
