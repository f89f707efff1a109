"""Estimate the receiver noise from an undersampled scan."""

import numpy as np
import scipy.ndimage

from sparsescan.errors import InputError
from sparsescan.linalg.fourier import offsets, to_image, to_kspace
from sparsescan.scans.base import checked_image, finite
from sparsescan.scans.calibration.centre import low_resolution_window

_SAMPLES_IN_PATCH = 36
_FEWEST_PATCHES = 8
# Noise-free simulations would otherwise ask for more precision than float32 has.
_SMALLEST_RELATIVE_SD = 1e-3
# Signal grows fourfold or more at half the frequency, so below this it is a quarter at most.
_STEEPEST_NOISE = 1.75
_SAMPLES_IN_PROFILE_WINDOW = 300
# A shallower dip is left alone, since signal or chance could have made it.
_CLEAR_ROLL_OFF, _DEEPEST_ROLL_OFF = 0.5, 0.05


def estimate_noise_covariance(kspace: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Covariance between coils of each noise component, from (coil, ky, kx) data.

    Signal can only add to a noise estimate, so the quieter of two places is taken: the emptiest
    patches of the low-resolution image, and the edge of k-space.
    """
    candidates = [_outer_kspace(kspace, mask), _quiet_patches(kspace, mask)]
    return quietest_covariance([one for one in candidates if one is not None], kspace[:, mask])


def quietest_covariance(candidates: list[np.ndarray], samples: np.ndarray) -> np.ndarray:
    covariance = min(candidates, key=_power)
    floor = _SMALLEST_RELATIVE_SD**2 * np.mean(np.abs(samples) ** 2)
    return covariance + max(0.0, floor - _power(covariance)) * np.eye(len(samples))


def estimate_noise_profile(kspace: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The noise variance across the image, relative to its mean, from (coil, ky, kx) data.

    A scanner's filter weakens the noise at both ends of the readout. That shows in the weakest
    mixtures of the coils on the outer lines, which hold next to no signal. The answer is all ones
    unless the mask keeps whole lines and the roll-off is clear.
    """
    flat = np.ones(mask.shape[1])
    if (mask == mask[:, :1]).all():
        found = _roll_off(kspace, mask[:, 0])
        return flat if found is None else found
    if (mask == mask[:1]).all():
        found = _roll_off(kspace.swapaxes(1, 2), mask[0])
        return flat if found is None else found[:, None]
    return flat


def _roll_off(kspace: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    rows = rows & kspace.any(axis=(0, 2))
    distance = np.abs(offsets(len(rows)))
    reach = distance[rows].max()
    outer = rows & (distance > reach / 2)
    inner = rows & ~outer & (distance > reach / 4)
    samples = kspace[:, rows].reshape(len(kspace), -1)
    samples = samples / np.abs(samples).max()
    strengths, mixtures = np.linalg.eigh(samples @ samples.conj().T)
    # Dead or copied coils give mixtures with no noise either.
    mixtures = mixtures[:, strengths > 1e-10 * strengths[-1]]
    weakest = mixtures[:, : mixtures.shape[1] // 2].conj().T
    if not (len(weakest) and outer.any() and inner.any()):
        return None
    outer_power, inner_power = (
        np.abs(to_image(np.tensordot(weakest, kspace[:, band], 1))) ** 2 for band in (outer, inner)
    )
    if inner_power.mean() > _STEEPEST_NOISE * outer_power.mean():
        return None
    power, columns = outer_power.mean(axis=(0, 1)), kspace.shape[2]
    window = _SAMPLES_IN_PROFILE_WINDOW * columns / outer_power.size
    profile = scipy.ndimage.gaussian_filter1d(
        power, max(window / np.sqrt(4 * np.pi), columns / 100), mode="wrap"
    )
    middle = np.median(profile[np.abs(offsets(columns)) <= columns / 4])
    if max(profile[0], profile[-1]) >= _CLEAR_ROLL_OFF * middle:
        return None
    profile = np.maximum(profile, _DEEPEST_ROLL_OFF * middle)
    return profile / profile.mean()


def scale_in_image(kspace: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """K-space whose image is multiplied by `factors`."""
    return kspace if (factors == 1).all() else to_kspace(factors * to_image(kspace))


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


def checked_covariance(given: np.ndarray, coils: int) -> np.ndarray:
    covariance = checked_image("noise_covariance", np.atleast_2d(given), (coils, coils))
    asymmetry = np.abs(covariance - covariance.conj().T).max()
    if asymmetry > 1e-5 * np.abs(covariance).max() or min(np.linalg.eigvalsh(covariance)) <= 0:
        raise InputError("noise_covariance must be Hermitian and positive definite")
    return covariance.astype(complex)


def checked_profile(given: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A user's noise profile, scaled to a mean of 1."""
    profile, (rows, columns) = finite("noise_profile", given), mask.shape
    if profile.shape not in ((columns,), (rows, 1)):
        raise InputError(
            f"noise_profile has shape {profile.shape}, but must have shape {(columns,)} or "
            f"{(rows, 1)}"
        )
    if np.iscomplexobj(profile) or profile.min() <= 0:
        raise InputError("noise_profile holds variances, which must be real and positive")
    if np.ptp(profile) == 0:
        return np.ones(columns)
    lines, name = (mask, "rows") if profile.ndim == 1 else (mask.T, "columns")
    if (lines != lines[:, :1]).any():
        raise InputError(f"a noise_profile of shape {profile.shape} needs a mask of whole {name}")
    # Dividing again would change the last bits of a profile that has been saved and loaded.
    return (
        profile if np.isclose(profile.mean(), 1, rtol=1e-12, atol=0) else profile / profile.mean()
    )
