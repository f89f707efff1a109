"""Estimate the receiver noise from an undersampled scan."""

import numpy as np
import scipy.ndimage

from sparsescan.errors import InputError
from sparsescan.scans.centre import low_resolution_window
from sparsescan.scans.fourier import offsets, to_image

_SAMPLES_IN_PATCH = 36
_FEWEST_PATCHES = 8
# Noise-free simulations would otherwise ask for more precision than float32 has.
_SMALLEST_RELATIVE_SD = 1e-3


def estimate_noise_covariance(kspace: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Covariance between coils of each noise component, from (coil, ky, kx) data.

    Signal can only add to a noise estimate, so the quieter of two places is taken: the emptiest
    patches of the low-resolution image, and the edge of k-space.
    """
    candidates = [_outer_kspace(kspace, mask), _quiet_patches(kspace, mask)]
    covariance = min((found for found in candidates if found is not None), key=_power)
    floor = _SMALLEST_RELATIVE_SD**2 * np.mean(np.abs(kspace[:, mask]) ** 2)
    return covariance + max(0.0, floor - _power(covariance)) * np.eye(len(kspace))


def sample_covariance(samples: np.ndarray, independent: float | None = None) -> np.ndarray:
    """Covariance of each component of (coil, sample) noise, shrunk so that it can be inverted."""
    coils, count = samples.shape
    covariance = samples @ samples.conj().T / (2 * count)
    weight = coils / (coils + (independent or count))
    return (1 - weight) * covariance + weight * _power(covariance) * np.eye(coils)


def _power(covariance: np.ndarray) -> float:
    return float(np.trace(covariance).real / len(covariance))


def _outer_kspace(kspace: np.ndarray, mask: np.ndarray) -> np.ndarray:
    # Zero-padded samples are marked as measured in some files, and hold no noise.
    usable = mask & kspace.any(axis=0)
    rows, columns = (offsets(size) / size for size in mask.shape)
    radius = np.hypot(rows[:, None], columns)[usable]
    return sample_covariance(kspace[:, usable][:, radius >= np.quantile(radius, 0.9)])


def _quiet_patches(kspace: np.ndarray, mask: np.ndarray) -> np.ndarray | None:
    try:
        window = low_resolution_window(mask)
    except InputError:  # no centre block; the models that need one say so themselves
        return None
    weights = window**2
    # The window correlates neighbours: these many pixels along each axis hold one free value.
    spans = [len(w) * (w**2).sum() / w.sum() ** 2 for w in (weights.sum(1), weights.sum(0))]
    if mask.size / np.prod(spans) < _FEWEST_PATCHES * _SAMPLES_IN_PATCH:
        return None
    images = to_image(kspace * window) / np.sqrt(weights.mean())
    side = np.sqrt(_SAMPLES_IN_PATCH * np.prod(spans))
    height = np.clip(side, 2 * spans[0], side**2 / (2 * spans[1]))
    patch = (round(height), round(side**2 / height))
    power = scipy.ndimage.uniform_filter((np.abs(images) ** 2).sum(axis=0), patch, mode="wrap")
    # All patches near the quietest count: the quietest alone are low by chance, or because
    # the scanner's filter rolls off at the ends of the readout.
    quiet = power <= 2 * abs(np.quantile(power, 0.1))
    return sample_covariance(images[:, quiet], quiet.sum() / np.prod(spans))
