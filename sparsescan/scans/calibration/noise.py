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
# A filter's edge takes about an eighth of the readout, so four of these bands follow it.
_BANDS = 32
# A shallower dip is left alone, since signal or chance could have made it.
_CLEAR_ROLL_OFF, _DEEPEST_ROLL_OFF = 0.5, 0.05


def estimate_noise_covariance(kspace: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Covariance between coils of each noise component, from (coil, ky, kx) data.

    Signal can only add to a noise estimate, so the quieter of two places is taken: the emptiest
    patches of the low-resolution image, and the edge of k-space.
    """
    candidates = [_outer_kspace(kspace, mask)]
    if (quiet := _quiet_patches(kspace, mask)) is not None:
        mean = _mean_under_roll_off(kspace, mask)
        candidates.append(quiet * (mean / _power(quiet) if mean > _power(quiet) > 0 else 1))
    return quietest_covariance(candidates, kspace[:, mask])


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
    spans = _spans(window)
    if mask.size / np.prod(spans) < _FEWEST_PATCHES * _SAMPLES_IN_PATCH:
        return None
    images = to_image(kspace * window) / np.sqrt(np.mean(window**2))
    side = np.sqrt(_SAMPLES_IN_PATCH * np.prod(spans))
    height = np.clip(side, 2 * spans[0], side**2 / (2 * spans[1]))
    patch = (round(height), round(side**2 / height))
    power = scipy.ndimage.uniform_filter((np.abs(images) ** 2).sum(axis=0), patch, mode="wrap")
    # All patches near the quietest count: the quietest alone are low by chance, or because
    # the scanner's filter rolls off at the ends of the readout.
    quiet = power <= 2 * abs(np.quantile(power, 0.1))
    return sample_covariance(images[:, quiet], quiet.sum() / np.prod(spans))


def _spans(window: np.ndarray) -> list[float]:
    """A window correlates neighbours: these many pixels along each axis hold one free value."""
    weights = window**2
    return [len(w) * (w**2).sum() / w.sum() ** 2 for w in (weights.sum(1), weights.sum(0))]


def _mean_under_roll_off(kspace: np.ndarray, mask: np.ndarray) -> float:
    """The variance averaged along the readout if it clearly falls at both ends, and otherwise 0.

    The quietest patches are then those ends, at a fraction of the mean.
    """
    if (mask != mask[:, :1]).any():
        return 0.0 if (mask != mask[:1]).any() else _mean_under_roll_off(kspace.mT, mask.T)
    width = max(3, mask.shape[1] // _BANDS) | 1
    empty, outer = _bounds_along_readout(kspace, mask, width)
    bounds, is_side = np.minimum(empty, outer), np.abs(offsets(len(outer))) > len(outer) / 4
    # Where the two agree, the power is white and fills its column, as only noise does.
    is_noise = is_side & (np.maximum(empty, outer) < _STEEPEST_NOISE * bounds)
    is_noise = scipy.ndimage.binary_opening(is_noise, np.ones(width))  # not where they only cross
    levelled = bounds.clip(max=min(np.median(bounds[~is_side]), (bounds * is_noise).max()))
    has_risen = is_noise & (_CLEAR_ROLL_OFF * levelled > max(bounds[0], bounds[-1]))
    is_clear = all(half.sum() >= width for half in np.array_split(has_risen, 2))
    return float(levelled.mean()) * is_clear


def _bounds_along_readout(
    kspace: np.ndarray, mask: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """For bands of `width` columns: the variance in their emptiest places, and on outer lines."""

    def power(weights: np.ndarray) -> np.ndarray:
        return np.mean(np.abs(to_image(kspace * weights)) ** 2, 0) / (2 * np.mean(weights**2))

    def banded(values: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter1d(values, width, mode="wrap")

    distance = np.abs(offsets(len(mask))) * (mask[:, 0] & kspace.any(axis=(0, 2)))
    outer = power(1.0 * (distance >= distance.max() / 2)[:, None] * mask).mean(axis=0)
    window = low_resolution_window(mask)
    low, height = power(window), int(np.ceil(_SAMPLES_IN_PATCH * _spans(window)[0] / width))
    patches = banded(scipy.ndimage.uniform_filter1d(low, height, axis=0, mode="wrap"))
    quiet = patches <= 2 * np.abs(patches.min(axis=0))
    return banded((low * quiet).sum(axis=0)) / banded(quiet.sum(axis=0, dtype=float)), banded(outer)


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
