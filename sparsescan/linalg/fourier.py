"""The centred, orthonormal Fourier transform over the last two axes."""

import numpy as np
import scipy.fft

from sparsescan._pytree import Array

PLANE = (-2, -1)


def to_image(kspace: np.ndarray) -> np.ndarray:
    shifted = np.fft.ifftshift(kspace, PLANE)
    return np.fft.fftshift(scipy.fft.ifft2(shifted, norm="ortho"), PLANE)


def to_kspace(image: np.ndarray) -> np.ndarray:
    shifted = np.fft.ifftshift(image, PLANE)
    return np.fft.fftshift(scipy.fft.fft2(shifted, norm="ortho"), PLANE)


def to_profile(lines: np.ndarray, axis: int = -1) -> np.ndarray:
    """`to_image` along one axis."""
    return np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(lines, axis), None, axis, "ortho"), axis)


def from_profile(profiles: np.ndarray) -> np.ndarray:
    return np.fft.fftshift(np.fft.fft(np.fft.ifftshift(profiles, -1), norm="ortho"), -1)


def offsets(size: int) -> np.ndarray:
    """Signed distance of each index from the centre of a centred axis."""
    return np.arange(size) - size // 2


def mirrored(spectrum: Array) -> Array:
    """The values at −k, for a NumPy or JAX array in FFT order."""
    return spectrum.__array_namespace__().roll(spectrum[..., ::-1, ::-1], (1, 1), axis=PLANE)


def difference_spectrum(shape: tuple[int, ...]) -> np.ndarray:
    """Eigenvalues of DᵀD, in FFT order, for periodic first differences along both axes."""
    rows, columns = (4 * np.sin(np.pi * np.fft.fftfreq(size)) ** 2 for size in shape)
    return rows[:, None] + columns


def complex_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """White noise with unit variance in each of the real and imaginary parts."""
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
