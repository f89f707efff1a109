"""Masked RF or IQ samples as a list of real numbers, and their stationary covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array


class SamplePoints(NamedTuple):
    """Where each real number was measured. `parts` is 1 for an imaginary part, and 0 otherwise.

    Lists are padded to a fixed length, so that masks of different sizes share compiled code.
    `used` is false on the padding.
    """

    rows: Array
    columns: Array
    parts: Array
    used: Array

    @classmethod
    def of(cls, mask: Array, is_complex: bool, length: int) -> "SamplePoints":
        planes = jnp.broadcast_to(mask, (1 + is_complex, *mask.shape))
        parts, rows, columns = jnp.nonzero(planes, size=length)
        return cls(rows, columns, parts, jnp.arange(length) < planes.sum())

    def take(self, image: Array) -> jax.Array:
        values = jnp.asarray(image)[self.rows, self.columns]
        return self.used * jnp.where(self.parts == 1, values.imag, values.real)

    def put(self, values: jax.Array, like: Array) -> jax.Array:
        """The adjoint of `take`, as an image of the shape and type of `like`."""
        if jnp.iscomplexobj(like):
            values = values * jnp.where(self.parts == 1, 1j, 1)
        return jnp.zeros_like(like).at[self.rows, self.columns].add(self.used * values)

    def lag_index(self, grid: tuple[int, ...]) -> Array:
        """For each pair of points on the first axis, its place in a periodic `lag_table`."""

        def lag(places: Array, period: int) -> Array:
            gap = places[:, None] - places[None]
            return gap + np.int32(period) * (gap < 0)

        plane = lag(self.rows, grid[0]) * grid[1] + lag(self.columns, grid[1])
        return plane + lag(self.parts, 3) * (grid[0] * grid[1])


def lag_table(autocovariance: jax.Array) -> jax.Array:
    """Covariances between real numbers, from E[x(r + lag) conj(x(r))]."""
    if not jnp.iscomplexobj(autocovariance):
        return autocovariance.ravel()
    real, imaginary = autocovariance.real / 2, autocovariance.imag / 2
    return jnp.stack([real, imaginary, -imaginary]).ravel()


def padded_length(count: int) -> int:
    return int(count) if count <= 32 else -(-int(count) // 16) * 16


def filtered(image: jax.Array, gains: Array) -> jax.Array:
    """Multiply the spectrum by real gains in FFT order, which are even if the image is real."""
    if jnp.iscomplexobj(image):
        return jnp.fft.ifft2(gains * jnp.fft.fft2(image))
    half = gains[..., : image.shape[-1] // 2 + 1]
    return jnp.fft.irfft2(half * jnp.fft.rfft2(image), image.shape[-2:])
