"""The magnitude of a complex image where the signal may be zero.

A draw's magnitude is always above zero, so its quantiles and its mean overstate an empty place.
"""

import numpy as np
import scipy.ndimage

from sparsescan._threads import thread_map

# A mean this many standard deviations from zero has a phase of its own.
_CLEAR = 3.0
_SMOOTHING = (1.5, 4.0)  # pixels
_PHASE_DRAWS = 32


def may_be_zero(draws: np.ndarray, prob: float) -> np.ndarray:
    """Whether zero is in the ellipse that holds a share `prob` of (draw, ...) complex values."""
    flat = draws.reshape(len(draws), -1)
    width = max(1, 2**19 // len(draws))

    def block(start: int) -> np.ndarray:
        values = flat[:, start : start + width].astype(complex)
        mean = values.mean(axis=0)
        gaps = np.vstack([-mean, values - mean])
        power, skew = np.mean(np.abs(gaps[1:]) ** 2, axis=0), np.mean(gaps[1:] ** 2, axis=0)
        # Mahalanobis distances, up to a factor. The ridge serves draws that lie along a line.
        distances = (1 + 1e-6) * power * np.abs(gaps) ** 2 - (skew.conj() * gaps**2).real
        return (power > 0) & (distances[0] <= np.quantile(distances[1:], prob, axis=0))

    return np.concatenate(thread_map(block, range(0, flat.shape[1], width))).reshape(
        draws.shape[1:]
    )


def borrowed_phase(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The faint pixels of (draw, ...) images, and a phase for each that its own noise did not set.

    It is the phase of the finest smoothing that stands clear of zero there, or else that of the
    nearest pixel that has one. Along it, a faint signal keeps its size and noise averages to zero.
    """
    sample = draws[:: max(1, len(draws) // _PHASE_DRAWS)].astype(complex)
    whole_mean = draws.mean(axis=0, dtype=complex)

    def clear_part(width: float) -> np.ndarray:
        mean, smooth = (
            scipy.ndimage.gaussian_filter(images, width, axes=(-2, -1))
            for images in (whole_mean, sample)
        )
        return mean * (np.abs(mean) > _CLEAR * smooth.std(axis=0))

    reference = clear_part(0)
    faint = reference == 0
    for width in _SMOOTHING:
        reference = np.where(reference == 0, clear_part(width), reference)
    if reference.any():
        nearest = scipy.ndimage.distance_transform_edt(reference == 0, return_indices=True)[1]
        reference = reference[tuple(nearest)]
    return faint, np.exp(1j * np.angle(reference))
