"""Calibrations that need the image unfolded first, by a linear reconstruction."""

import numpy as np
import scipy.ndimage
import scipy.sparse.linalg

from sparsescan.linalg.fourier import to_image, to_kspace
from sparsescan.scans.calibration.centre import hann_window, has_centre, low_resolution_window

# About as smooth as the usual centre makes the other axis. Real scans did alike from 12 to 48.
_READOUT_REACH = 24
_HOLDS = 0.9  # the eigenvalue above which a set of maps describes the calibration data
_FOLDED_POWER, _ABOVE_NOISE = 1e-3, 3
_ROUNDS, _STEPS = 2, 30


def smooth_phase(
    maps: np.ndarray, kspace: np.ndarray, mask: np.ndarray, variance: float
) -> np.ndarray:
    """exp(i phase) of the low-resolution image, from (coil, ky, kx) data with white noise."""
    if len(maps) == 1 or has_centre(mask):
        window = low_resolution_window(mask)
        low = np.sum(maps.conj() * to_image(kspace * window), axis=0)
    else:  # the maps came from elsewhere, and they fill the centre's gaps
        power = np.mean(np.abs(kspace[:, mask]) ** 2) / np.mean(np.abs(maps) ** 2)
        image = _ridge(maps[None], kspace, mask, 2 * variance / power)[0]
        window = low_resolution_window(np.ones_like(mask))
        low = to_image(to_kspace(image) * window)
    for axis in np.flatnonzero([window.any(axis=1).all(), window.any(axis=0).all()]):
        low = _smoothed_about_the_echo(low, int(axis))
    return np.exp(1j * np.angle(low))


def _smoothed_about_the_echo(image: np.ndarray, axis: int) -> np.ndarray:
    """A whole readout would put its noise in the phase. Its echo can be off the centre."""
    size = image.shape[axis]
    echo = np.angle(np.vdot(np.roll(image, 1, axis), image)) * size / (2 * np.pi)
    reach = (_READOUT_REACH, image.shape[1]) if axis == 0 else (len(image), _READOUT_REACH)
    window = np.roll(hann_window(image.shape, reach), round(echo), axis)
    return to_image(to_kspace(image) * window)


def one_set(
    sets: np.ndarray, eigenvalues: np.ndarray, kspace: np.ndarray, mask: np.ndarray, variance: float
) -> np.ndarray:
    """ESPIRiT's first set of maps, turned towards the second where the object folds over.

    There a pixel is the sum of two tissues, each with its own sensitivities. A linear
    reconstruction with both sets gives their proportion, and with that fixed one map holds both.
    """
    window = low_resolution_window(mask)
    power = np.abs(np.sum(sets.conj() * to_image(kspace * window), axis=1)) ** 2
    # Noise raises every eigenvalue, and a fold only the second.
    folded = (eigenvalues[1] > _HOLDS) & (eigenvalues[2] < _HOLDS)
    excess = np.sum(power[1][folded] - _ABOVE_NOISE * 2 * variance * np.mean(window**2))
    if excess <= _FOLDED_POWER * power.sum():
        return sets[0]
    for _ in range(_ROUNDS):
        # The two sets may trade places from pixel to pixel, so they share one prior variance.
        spread = np.sqrt(
            scipy.ndimage.uniform_filter(power.sum(axis=0), 3, mode="wrap").clip(0) + variance
        )
        scaled = sets * (spread * np.stack([np.ones_like(folded), folded]))[:, None]
        images = _ridge(scaled, kspace, mask, 2 * variance) * spread
        power = np.abs(images) ** 2
    mixed = np.sum(sets * images[:, None], axis=0)
    sizes = np.linalg.norm(mixed, axis=0)
    return np.where(folded & (sizes > 0), mixed / np.where(sizes > 0, sizes, 1), sets[0])


def _ridge(sets: np.ndarray, kspace: np.ndarray, mask: np.ndarray, weight: float) -> np.ndarray:
    """The images, one a set, that minimise the squared misfit plus `weight` times their power."""
    shape = (len(sets), *mask.shape)

    def adjoint(data: np.ndarray) -> np.ndarray:
        return np.sum(sets.conj() * to_image(mask * data), axis=1).ravel()

    def normal(images: np.ndarray) -> np.ndarray:
        coils = np.sum(sets * images.reshape(shape)[:, None], axis=0)
        return adjoint(to_kspace(coils)) + weight * images

    diagonal = np.sum(np.abs(sets) ** 2, axis=1).ravel() * mask.mean() + weight
    operator = scipy.sparse.linalg.LinearOperator((diagonal.size,) * 2, normal, dtype=complex)
    inverse = scipy.sparse.diags_array(1 / diagonal)
    return scipy.sparse.linalg.cg(operator, adjoint(kspace), M=inverse, maxiter=_STEPS)[0].reshape(
        shape
    )
