"""Coordinates for an image in which it hardly holds its widths and noise variance back.

Given the image, those can move only by about one over the root of its size. So they move with ξ
held still instead, where

    image = centre(θ) + σ C(θ)^−½ ξ

C is the circulant nearest to σ² times the image's precision, and the centre follows the posterior
mean as C would. Any anchor gives a change of variables, and so an exact move.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsescan._pytree import Array
from sparsescan.linalg.circulant import Circulant, as_complex, as_parts
from sparsescan.linalg.fields import total


class Anchor(NamedTuple):
    """Means over some draws.

    Attributes:
        image: (part, row, column), as is `pull`, the adjoint of its residual.
        logs: Of each part's σ² / width², and then of σ².
        prior: The spectrum of the field's stencil.
    """

    image: Array
    pull: Array
    logs: Array
    prior: Array


def carrier(
    anchor: Anchor, spectrum: Array, image: jax.Array, logs: jax.Array
) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]]:
    """From the image at `logs`: a function of other logs, to the image and its log Jacobian."""
    count, kind = len(image), image.dtype
    pulls = (
        jnp.fft.fft2(anchor.pull)
        * jnp.array([1, 1j], jnp.result_type(kind, 1j))[:count, None, None]
    )

    def frame(at: jax.Array) -> tuple[Circulant, jax.Array, jax.Array]:
        weights = jnp.exp(at[:-1]).astype(kind)
        covariance = Circulant.penalised(spectrum, weights, anchor.prior).inverse()
        growth = jnp.expm1(at[:-1] - anchor.logs[:-1]).astype(kind)
        shift = covariance(sum(-one * pull for one, pull in zip(growth, pulls, strict=True)))
        return covariance, shift, jnp.exp(at[-1] / 2).astype(kind)

    first, shift, spread = frame(logs)
    white = first.root().inverse()(jnp.fft.fft2(as_complex(image - anchor.image)) - shift) / spread

    def carry(at: jax.Array) -> tuple[jax.Array, jax.Array]:
        covariance, shift, spread = frame(at)
        moved = anchor.image + as_parts(
            jnp.fft.ifft2(shift + spread * covariance.root()(white)), count
        )
        volume = total(jnp.log(covariance.determinant / first.determinant)) * count / 4
        return moved, volume + image.size * (at[-1] - logs[-1]) / 2

    return carry
