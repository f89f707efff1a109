"""The Gaussian density of y with covariance vG + σ²I, for many v and σ² at the cost of one.

One reduction of G to tridiagonal form, several times cheaper than its eigendecomposition, leaves
work linear in the length of y.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from sparsescan._pytree import Array


class Tridiagonal(NamedTuple):
    """G in a basis whose first vector lies along y. `beside` has the squared off-diagonal."""

    diagonal: jax.Array
    beside: jax.Array
    squared_length: jax.Array

    @classmethod
    def of(cls, gram: jax.Array, values: jax.Array) -> Self:
        # With y as a border, the first Householder reflection turns it onto the first axis.
        bordered = jnp.block([[jnp.zeros((1, 1)), values[None]], [values[:, None], gram]])
        _, diagonal, beside, _ = jax.lax.linalg.tridiagonal(bordered)
        return cls(diagonal[1:], beside[1:] ** 2, beside[0] ** 2)

    def misfit_and_log_determinant(self, scale: Array, noise: Array) -> tuple[jax.Array, jax.Array]:
        """yᵀC⁻¹y and log det C, for C = scale · G + noise · I, by cyclic reduction."""
        levels = len(self.diagonal).bit_length()

        def padded(values: jax.Array, filler: float) -> jax.Array:
            return jnp.pad(values, (0, 2**levels - len(values)), constant_values=filler)

        def eliminate_odd(carry: tuple, _: None) -> tuple:
            diagonal, beside = carry
            pivots = diagonal[1::2]
            upwards, downwards = beside[::2] / pivots, beside[1::2] / pivots
            kept = diagonal[::2] - upwards - jnp.pad(downwards[:-1], (1, 0))
            return (padded(kept, 1), padded(upwards * downwards, 0)), pivots

        first = padded(scale * self.diagonal + noise, 1), padded(scale**2 * self.beside, 0)
        pivots: jax.Array
        (last, _), pivots = jax.lax.scan(eliminate_odd, first, length=levels)
        return self.squared_length / last[0], jnp.log(pivots).sum() + jnp.log(last[0])
