"""Coil maps from k-space other than the scan's own, at any resolution and field of view."""

import numpy as np

from sparsescan.errors import InputError
from sparsescan.linalg.fourier import offsets
from sparsescan.scans.calibration.centre import centre_reach
from sparsescan.scans.calibration.coils import espirit
from sparsescan.scans.calibration.noise import estimate_noise_covariance


def maps_from_reference(
    kspace: np.ndarray,
    mask: np.ndarray,
    shape: tuple[int, ...],
    covariance: np.ndarray | None = None,
    zoom: tuple[float, float] = (1.0, 1.0),
) -> np.ndarray:
    """Maps of this shape, from (coil, ky, kx) data whose field of view is `zoom` times theirs.

    The reference's contrast, brightness and phase do not matter.
    """
    if not np.isfinite(kspace).all() or not kspace.any():
        raise InputError("its samples are blank or not finite")
    if covariance is None:
        covariance = estimate_noise_covariance(kspace, mask)
    (down, rows), (across, columns) = (
        _resampling(*along)
        for along in zip(mask.shape, centre_reach(mask), shape, zoom, strict=True)
    )
    return espirit(down @ kspace @ across.T, np.outer(rows, columns), covariance)


def _resampling(length: int, reach: int, size: int, zoom: float) -> tuple[np.ndarray, np.ndarray]:
    """A matrix from the centre block of one axis to the other's steps, and the steps it fills."""
    block = np.abs(offsets(length)) <= reach
    known, wanted = offsets(length)[block], offsets(size) * zoom
    filled = (wanted >= known[0]) & (wanted <= known[-1])
    return np.sinc(wanted[:, None] - offsets(length)) * np.outer(filled, block), filled
