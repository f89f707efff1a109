"""AᴴA of an MRI scan as a short sum of convolutions, whose columns cost no transform."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from sparsescan._pytree import Array, pytree
from sparsescan.linalg.fourier import PLANE
from sparsescan.operators.cartesian import Cartesian
from sparsescan.operators.nufft import to_grid

_KERNEL_ACCURACY = 1e-12
# Below this share of the largest, an eigenvalue is rounding error.
_ROUNDING = 1e-10


@pytree
class Convolution:
    """x → Σ_terms Σ_coils mᴴ F⁻¹ spectrum F m x, with m a term's factor times a coil's map.

    F pads to twice the image's size. It is taken as four transforms of the image's own size, each
    shifted by half a frequency or none along each axis, since those stay in the cache.

    Attributes:
        spectra: (term, shift, row, column).
        shifts: The four waves that shift the frequencies.
    """

    spectra: Array
    shifts: Array
    factors: Array
    maps: Array

    @classmethod
    def of(cls, kernels: np.ndarray, factors: np.ndarray, maps: np.ndarray) -> Self:
        whole = scipy.fft.fft2(np.fft.ifftshift(kernels, PLANE)).real
        down, along = (np.exp(-1j * np.pi * np.arange(size) / size) for size in maps.shape[1:])
        halves = list(np.ndindex(2, 2))
        spectra = np.stack([whole[:, a::2, b::2] / 4 for a, b in halves], axis=1)
        return cls(
            spectra, np.array([np.outer(down**a, along**b) for a, b in halves]), factors, maps
        )

    def normal(self, image: jax.Array) -> jax.Array:
        def circulant(spectrum: Array, values: jax.Array) -> jax.Array:
            return jnp.fft.ifft2(spectrum * jnp.fft.fft2(values))

        def term(spectra: Array, values: jax.Array) -> jax.Array:
            return _sandwiches(self.shifts, circulant, spectra, values)

        def coil(_: None, values: jax.Array) -> jax.Array:
            return _sandwiches(self.factors, term, self.spectra, values)

        kind = jnp.result_type(image, self.maps, self.factors, self.shifts)
        return _sandwiches(self.maps, coil, None, jnp.asarray(image, kind))


def _sandwiches(weights: Array, middle: Callable, arguments: Array, image: jax.Array) -> jax.Array:
    """Σ w̄ · middle(argument, w · image), over the first axis of `weights` and `arguments`."""

    def add(total: jax.Array, pair: tuple) -> tuple[jax.Array, None]:
        weight, argument = pair
        return total + weight.conj() * middle(argument, weight * image), None

    return jax.lax.scan(add, jnp.zeros_like(image), (weights, arguments))[0]


@dataclass(frozen=True, eq=False)
class Gram:
    """(AᴴA)[r, n] = Σ_j c̄_j(r) K_j(r − n) c_j(n) × Σ_coils s̄(r) s(n).

    Attributes:
        kernels: K, on a grid of twice the image's size, with r = n at index (rows, columns).
        factors: c, shaped (term, row, column).
        maps: s, shaped (coil, row, column).
        mask: For a Cartesian scan, what was measured, in FFT order.
    """

    kernels: np.ndarray
    factors: np.ndarray
    maps: np.ndarray
    mask: np.ndarray | None = None

    @classmethod
    def of_mask(cls, mask: np.ndarray, maps: np.ndarray) -> Self:
        mask = np.fft.ifftshift(mask).astype(float)
        kernel = np.tile(np.fft.ifft2(mask), (1, 2, 2))
        return cls(kernel, np.ones((1, *mask.shape)), maps.astype(complex), mask)

    @classmethod
    def of_samples(
        cls, points: np.ndarray, powers: np.ndarray, factors: np.ndarray, maps: np.ndarray
    ) -> Self:
        """`powers`, shaped (term, sample), weigh each sample in each kernel."""
        rows, columns = maps.shape[1:]
        with jax.enable_x64(True):
            strengths = powers.astype(complex) / (rows * columns)
            kernels = to_grid(strengths, points, (2 * rows, 2 * columns), _KERNEL_ACCURACY)
        return cls(np.asarray(kernels), factors, maps)

    @property
    def shape(self) -> tuple[int, int]:
        return self.maps.shape[1], self.maps.shape[2]

    @cached_property
    def is_circulant(self) -> bool:
        return self.mask is not None and bool((self.maps == self.maps[:, :1, :1]).all())

    @cached_property
    def gain(self) -> np.ndarray:
        """The diagonal, as an image."""
        peaks = self.kernels[:, self.shape[0], self.shape[1]].real
        terms = np.tensordot(peaks, np.abs(self.factors) ** 2, 1)
        return np.maximum(terms, 0) * (np.abs(self.maps) ** 2).sum(axis=0)

    @cached_property
    def spectrum(self) -> np.ndarray:
        """The eigenvalues of the nearest circulant matrix (T. Chan's), in FFT order."""
        padded = self.kernels.shape[1:]
        averaged = np.zeros(padded, complex)
        for kernel, factor in zip(self.kernels, self.factors, strict=True):
            power = sum(np.abs(scipy.fft.fft2(factor * coil, padded)) ** 2 for coil in self.maps)
            averaged += np.fft.ifftshift(kernel) * scipy.fft.ifft2(power).conj()
        return _eigenvalues(scipy.fft.fft2(averaged)[::2, ::2] / np.prod(self.shape))

    def column(self, row: int, column: int) -> np.ndarray:
        """AᴴA e for the unit impulse e at a pixel."""
        rows, columns = self.shape
        kernels = self.kernels[
            :, rows - row : 2 * rows - row, columns - column : 2 * columns - column
        ]
        terms = (kernels * self._conjugate_factors).reshape(len(kernels), -1)
        coils = self.maps[:, row, column].conj() @ self.maps.reshape(len(self.maps), -1)
        return (self.factors[:, row, column] @ terms * coils.conj()).reshape(self.shape)

    def kernels_between(self, pixels: np.ndarray) -> np.ndarray:
        """K(r − n) for every pair of these pixels, which is the same wherever they are moved."""
        gaps = pixels[:, None] - pixels + self.shape
        return np.ascontiguousarray(self.kernels[:, gaps[..., 0], gaps[..., 1]])

    def block(self, pixels: np.ndarray, kernels: np.ndarray | None = None) -> np.ndarray:
        """The rows and columns of these pixels. `kernels` saves a call of `kernels_between`."""
        kernels = self.kernels_between(pixels) if kernels is None else kernels
        factors, maps = (images[:, *pixels.T] for images in (self.factors, self.maps))
        terms = (kernels * factors[:, None]).swapaxes(0, 1)
        return (factors.T.conj()[:, None] @ terms)[:, 0] * (maps.conj().T @ maps)

    @cached_property
    def _conjugate_factors(self) -> np.ndarray:
        return self.factors.conj()

    def local_spectrum(self, row: int, column: int) -> np.ndarray:
        """FFT(AᴴA e) / FFT(e): the eigenvalues, were every column a shift of this one."""
        centred = np.roll(self.column(row, column), (-row, -column), PLANE)
        return _eigenvalues(scipy.fft.fft2(centred))

    def convolution(self) -> Convolution | Cartesian:
        """The whole matrix as `normal`, for compiled code."""
        if self.mask is not None:
            return Cartesian.of(np.fft.fftshift(self.mask), self.maps)
        return Convolution.of(self.kernels, self.factors, self.maps)


def _eigenvalues(values: np.ndarray) -> np.ndarray:
    """Real and not negative, as those of AᴴA are."""
    return np.where(values.real > _ROUNDING * values.real.max(), values.real, 0)
