"""Cartesian MRI: coils, the Fourier transform and a mask."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array, pytree, static
from sparsescan.linalg.fields import normal_fields
from sparsescan.linalg.fourier import PLANE
from sparsescan.operators.base import MARGIN, Operator


@pytree
class Cartesian(Operator):
    """A x = mask · F(sensitivities · x), with F the centred, orthonormal Fourier transform.

    Masking commutes with circular shifts, and with the transform along a fully sampled axis. So
    AᴴA needs only `transform`, along the undersampled `axes`, and the mask as its `pattern`.
    """

    mask: Array
    sensitivities: Array
    pattern: Array
    axes: tuple[int, ...] = static()

    @classmethod
    def of(cls, mask: np.ndarray, sensitivities: np.ndarray) -> Self:
        pattern = np.fft.ifftshift(mask).astype(float)
        if (mask == mask[:, :1]).all():
            return cls(mask, sensitivities, pattern[:, :1], (-2,))
        if (mask == mask[:1]).all():
            return cls(mask, sensitivities, pattern[:1], (-1,))
        return cls(mask, sensitivities, pattern, PLANE)

    def turned(self) -> Self:
        """For images with their axes exchanged. FFTs are much quicker along the last."""
        arrays = (one.swapaxes(*PLANE) for one in (self.mask, self.sensitivities, self.pattern))
        return type(self)(*arrays, axes=tuple(sorted(-3 - axis for axis in self.axes)))  # type: ignore[misc]

    @property
    def _maps(self) -> Array:
        return self.sensitivities.reshape(-1, *self.mask.shape)

    def forward(self, image: Array) -> jax.Array:
        shifted = jnp.fft.ifftshift(self.sensitivities * image, PLANE)
        return self.mask * jnp.fft.fftshift(jnp.fft.fft2(shifted, norm="ortho"), PLANE)

    def adjoint(self, data: Array) -> jax.Array:
        shifted = jnp.fft.ifftshift(self.mask * data, PLANE)
        images = jnp.fft.fftshift(jnp.fft.ifft2(shifted, norm="ortho"), PLANE)
        return (self._maps.conj() * images).sum(axis=0)

    def transform(self, image: Array) -> jax.Array:
        """Every coil's values, measured or not."""
        return jnp.fft.fftn(self._maps * image, axes=self.axes, norm="ortho")

    def back_project(self, values: Array) -> jax.Array:
        """The adjoint of `transform`."""
        return (self._maps.conj() * jnp.fft.ifftn(values, axes=self.axes, norm="ortho")).sum(axis=0)

    def normal(self, image: Array) -> jax.Array:
        # Taking a coil at a time keeps the work in the cache.
        def add_coil(total: jax.Array, coil: jax.Array) -> tuple[jax.Array, None]:
            seen = self.pattern * jnp.fft.fftn(coil * image, axes=self.axes)
            return total + coil.conj() * jnp.fft.ifftn(seen, axes=self.axes), None

        kind = jnp.result_type(image, self.sensitivities, self.pattern, 1j)
        return jax.lax.scan(add_coil, jnp.zeros(image.shape, kind), self._maps)[0]

    def bound(self) -> Array:
        return MARGIN * (self._maps.real**2 + self._maps.imag**2).sum(axis=0)

    def slack(self, rng_key: jax.Array, like: jax.Array) -> jax.Array:
        noise = jax.lax.complex(*normal_fields(rng_key, 2, self._maps.shape, like.real.dtype))
        return self.back_project(jnp.sqrt(MARGIN - self.pattern) * noise)
