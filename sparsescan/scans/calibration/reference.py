"""Coil maps from samples that are not on the image's own grid."""

import numpy as np
import scipy.linalg
import scipy.spatial

from sparsescan.errors import InputError
from sparsescan.linalg.fourier import offsets, to_kspace
from sparsescan.scans.calibration.centre import centre_reach
from sparsescan.scans.calibration.coils import LARGEST_REACH, SMALLEST_REACH, espirit
from sparsescan.scans.calibration.noise import (
    estimate_noise_covariance,
    estimate_noise_profile,
    scale_in_image,
)

# In steps, from a grid point to the nearest sample. A full grid, shifted, leaves up to 0.71.
_WIDEST_GAP = 0.75
_MARGIN = 3
_RIDGE = 1e-3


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
    return espirit(down @ kspace @ across.T, np.outer(rows, columns), covariance, own=False)


def noise_from_reference(
    kspace: np.ndarray, mask: np.ndarray, reference: np.ndarray, kept: np.ndarray
) -> np.ndarray | None:
    """The covariance in a reference that is as noisy as the scan, if it is the quieter estimate.

    A scan without a centre shows its noise only at the edge of k-space, where there is signal too.
    """
    factors = estimate_noise_profile(kspace, mask) ** -0.5
    own, other = (
        estimate_noise_covariance(scale_in_image(data, factors) * measured, measured)
        for data, measured in ((kspace, mask), (reference, kept))
    )
    return other if np.trace(other).real < np.trace(own).real else None


def maps_from_trajectory(
    points: np.ndarray, data: np.ndarray, shape: tuple[int, ...], covariance: np.ndarray
) -> np.ndarray:
    """Maps from (coil, sample) data at (sample, 2) points, whose dense centre is put on a grid."""
    return maps_from_reference(*gridded_centre(points, data, shape), shape, covariance)


def gridded_centre(
    points: np.ndarray, data: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """A small (coil, ky, kx) block of k-space, and the part of it that the samples cover."""
    cells, reach = points * shape, dense_reach(points, shape)
    if reach < SMALLEST_REACH:
        raise InputError(
            "the trajectory leaves gaps in the centre of k-space, and coil maps need its middle "
            "5×5 points to be covered; measure more of the centre, or pass sensitivities="
        )
    # The block is fitted as a small image, whose k-space is less exact near its own edges.
    sides = [min(size, 2 * (reach + _MARGIN)) for size in shape]
    inside = (np.abs(cells) <= np.divide(sides, 2)).all(axis=1)
    block = to_kspace(_least_squares(cells[inside] / sides, data[:, inside], sides))
    return block, np.outer(*(np.abs(offsets(side)) <= reach for side in sides))


def dense_reach(points: np.ndarray, shape: tuple[int, ...]) -> int:
    """The half-width of the largest central square that the samples cover, but for its corners."""
    most = min(LARGEST_REACH, (min(shape) - 1) // 2)
    grid = np.stack(np.meshgrid(*[offsets(2 * most + 1)] * 2), axis=-1).reshape(-1, 2)
    gaps = scipy.spatial.KDTree(points * shape).query(grid)[0] > _WIDEST_GAP
    return int(np.ceil(np.linalg.norm(grid[gaps], axis=1).min(initial=most + 1))) - 1


def _least_squares(points: np.ndarray, data: np.ndarray, shape: list[int]) -> np.ndarray:
    """The small (coil, row, column) images that best give the data."""

    def gathered(values: np.ndarray, sides: list[int]) -> np.ndarray:
        down, across = (
            np.exp(2j * np.pi * np.outer(places, offsets(side)))
            for places, side in zip(points.T, sides, strict=True)
        )
        return np.array([(down.T * row) @ across for row in values])

    # The normal matrix depends only on the distance between two pixels.
    by_lag = gathered(np.ones((1, len(points))), [2 * side - 1 for side in shape])[0]
    rows, columns = (index.ravel() for index in np.indices(shape))
    normal = by_lag[rows[:, None] - rows + shape[0] - 1, columns[:, None] - columns + shape[1] - 1]
    normal = normal / rows.size + _RIDGE * np.eye(rows.size)
    right = gathered(data, shape).reshape(len(data), -1).T / np.sqrt(rows.size)
    return scipy.linalg.solve(normal, right, assume_a="pos").T.reshape(-1, *shape)


def _resampling(length: int, reach: int, size: int, zoom: float) -> tuple[np.ndarray, np.ndarray]:
    """A matrix from the centre block of one axis to the other's steps, and the steps it fills."""
    block = np.abs(offsets(length)) <= reach
    known, wanted = offsets(length)[block], offsets(size) * zoom
    filled = (wanted >= known[0]) & (wanted <= known[-1])
    return np.sinc(wanted[:, None] - offsets(length)) * np.outer(filled, block), filled
