"""Coordinates for an image in which it hardly holds its widths and noise variance back.

Given the image, those can move only by about one over the root of its size. So they move with ξ
held still instead, where

    image = centre(θ) + σ C(θ)^−½ ξ

C is the circulant nearest to σ² times the image's precision, and the centre follows the posterior
mean as C would. Any anchor gives a change of variables, and so an exact move.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array
from sparsescan.linalg.fields import stored, total
from sparsescan.linalg.fourier import mirrored


class Anchor(NamedTuple):
    """Means over some draws.

    Attributes:
        image: A field's `parts`, as is `pull`, the adjoint of its residual.
        logs: Of each part's σ² / width², and then of σ²; shaped to broadcast against the parts.
        prior: The spectrum of the field's stencil.
    """

    image: Array
    pull: Array
    logs: Array
    prior: Array


def carrier(
    anchor: Anchor, spectrum: Array, image: jax.Array, logs: jax.Array
) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]]:
    """From the image at `logs`: a function of other logs, to the image and its log Jacobian.

    At each frequency C is [[a, i d], [−i d, b + d²/a]] on the parts, and its root is Cholesky's.
    """
    (count, *_, columns), kind = image.shape, image.dtype
    own, mirror, prior = stored(
        lambda *planes: [plane[..., : columns // 2 + 1] for plane in planes],
        spectrum,
        mirrored(spectrum),
        anchor.prior,
    )
    even, odd = (own + mirror) / 2, (own - mirror) / 2
    copies = np.where(2 * np.arange(own.shape[1]) % columns == 0, 1, 2).astype(kind)
    pulls, offsets = jnp.fft.rfft2(anchor.pull), jnp.fft.rfft2(image - anchor.image)

    def frame(at: jax.Array) -> tuple[list, list, jax.Array, jax.Array]:
        """Each part's centre and spread given the later part; d / a; and the spreads' product."""
        u, w = (jnp.exp(at[place]).astype(kind) * prior for place in (0, count - 1))
        forces = -jnp.expm1(at[:-1] - anchor.logs[:-1]).astype(kind) * pulls
        pivots = [even + u, (own * mirror + even * (u + w) + u * w) / (even + u)][:count]
        tie = odd / pivots[0]
        sources = [forces[0], forces[-1] + 1j * tie * forces[0]]
        centres = [source * (1 / pivot) for source, pivot in zip(sources, pivots, strict=False)]
        spreads = [jnp.exp(at[-1] / 2).astype(kind) * jax.lax.rsqrt(pivot) for pivot in pivots]
        return centres, spreads, tie, reduce(jnp.multiply, spreads)

    def sheared(parts: Any, tie: jax.Array) -> Any:
        return parts if count == 1 else [parts[0] + 1j * tie * parts[1], parts[1]]

    centres, spreads, tie, volume = frame(logs)
    whites = [
        (x - c) * (1 / s) for x, c, s in zip(sheared(offsets, tie), centres, spreads, strict=True)
    ]

    def carry(at: jax.Array) -> tuple[jax.Array, jax.Array]:
        centres, spreads, tie, new_volume = frame(at)
        parts = [c + s * white for c, s, white in zip(centres, spreads, whites, strict=True)]
        moved = jnp.fft.irfft2(jnp.stack(sheared(parts, -tie)), image.shape[-2:])
        return anchor.image + moved, total(copies * jnp.log(new_volume / volume))

    return carry
