"""Cartesian encoding laid out for inner loops: no shifts, and only the FFTs that the mask needs."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array, pytree, static
from sparsescan.linalg.fourier import to_image


@pytree
class Encoding:
    """samples ≈ mask · FFT(maps · u), for an image u held as (real or imaginary, a, b).

    The scan's image is u · phase, and `maps` carry that phase. Where whole lines are missing,
    the undersampled axis is last and is the only one transformed. Masking commutes with circular
    shifts, so `samples` are the plain FFT of the zero-filled coil images.
    """

    maps: Array
    phase: Array
    mask: Array
    samples: Array
    axes: tuple[int, ...] = static()
    transposed: bool = static()

    @classmethod
    def of(cls, kspace: np.ndarray, mask: np.ndarray, maps: np.ndarray, phase: np.ndarray) -> Self:
        """From centred (coil, ky, kx) data and maps, and a (ky, kx) mask and phase."""
        transposed = bool((mask == mask[:, :1]).all())
        images = to_image(kspace)
        if transposed:
            images, mask, maps, phase = (a.swapaxes(-1, -2) for a in (images, mask, maps, phase))
        axes = (-1,) if (mask == mask[:1]).all() else (-2, -1)
        mask = np.fft.ifftshift(mask[0] if len(axes) == 1 else mask).astype(float)
        samples = mask * np.fft.fftn(images, axes=axes, norm="ortho")
        return cls(maps * phase, phase, mask, samples, axes, transposed)

    @property
    def shape(self) -> tuple[int, ...]:
        return (2, *self.phase.shape)

    @property
    def num_samples(self) -> Array:
        return self.mask.sum() * (self.samples.size // self.mask.size)

    @property
    def gain(self) -> Array:
        """Σ|maps|² at each pixel, which bounds AᴴA from above."""
        return (self.maps.real**2 + self.maps.imag**2).sum(axis=0)

    def transform(self, parts: Array) -> jax.Array:
        """Every sample of an image, measured or not."""
        image = jax.lax.complex(parts[0], parts[1])
        return jnp.fft.fftn(self.maps * image, axes=self.axes, norm="ortho")

    def back_project(self, samples: Array) -> jax.Array:
        """The adjoint of `transform`, as one complex image."""
        images = jnp.fft.ifftn(samples, axes=self.axes, norm="ortho")
        return (self.maps.conj() * images).sum(axis=0)

    def adjoint(self, samples: Array) -> jax.Array:
        image = self.back_project(samples)
        return jnp.stack([image.real, image.imag])

    def residual(self, parts: Array) -> jax.Array:
        return self.mask * self.transform(parts) - self.samples

    def gram(self, parts: Array) -> jax.Array:
        """AᴴA u, as one complex image. Taking a coil at a time keeps the work in the cache."""
        image = jax.lax.complex(parts[0], parts[1])

        def add_coil(total: jax.Array, coil: jax.Array) -> tuple[jax.Array, None]:
            seen = self.mask * jnp.fft.fftn(coil * image, axes=self.axes)
            return total + coil.conj() * jnp.fft.ifftn(seen, axes=self.axes), None

        return jax.lax.scan(add_coil, jnp.zeros_like(image), self.maps)[0]

    def scan_image(self, parts: Array) -> jax.Array:
        """The complex image in the scan's own orientation, with its phase restored."""
        image = jax.lax.complex(parts[0], parts[1]) * self.phase
        return image.T if self.transposed else image
