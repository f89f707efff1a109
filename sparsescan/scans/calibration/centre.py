"""The fully sampled centre of k-space, and the window that makes a low-resolution image of it."""

import numpy as np

from sparsescan.errors import InputError
from sparsescan.linalg.fourier import offsets

_SMALLEST_REACH = 1


def centre_reach(mask: np.ndarray) -> tuple[int, int]:
    """The half-height and half-width of the largest fully sampled block around the centre.

    An axis that is sampled from end to end has a reach of its own length.
    """
    rows, columns = (np.abs(offsets(size)) for size in mask.shape)
    best, best_area = (-1, -1), 0
    for height in range(rows.max() + 1):
        gaps = columns[~mask[rows <= height].all(axis=0)]
        width = int(gaps.min()) - 1 if gaps.size else mask.shape[1]
        area = (rows <= height).sum() * (columns <= width).sum()
        if min(height, width) >= _SMALLEST_REACH and area > best_area:
            best = (height if height < rows.max() else mask.shape[0], width)
            best_area = area
    if not best_area:
        raise InputError(
            "k-space has no fully sampled centre region (at least 3 rows by 3 columns around "
            f"index {tuple(size // 2 for size in mask.shape)}), which the phase and noise "
            "estimates need; check that k-space and the mask are centred"
        )
    return best


def has_centre(mask: np.ndarray, reach: int = _SMALLEST_REACH) -> bool:
    try:
        return min(centre_reach(mask)) >= reach
    except InputError:
        return False


def hann_window(shape: tuple[int, ...], reach: tuple[int, int]) -> np.ndarray:
    """A centred Hann window that is flat along an axis whose reach is its whole length."""

    def along(size: int, half: int) -> np.ndarray:
        if half >= size:
            return np.ones(size)
        distance = np.abs(offsets(size))
        return np.where(distance <= half, np.cos(np.pi * distance / (2 * half + 2)) ** 2, 0)

    return np.outer(along(shape[0], reach[0]), along(shape[1], reach[1]))


def low_resolution_window(mask: np.ndarray, largest_reach: int = 32) -> np.ndarray:
    """The Hann window over the centre block, kept narrow so that its image's phase is smooth."""
    height, width = centre_reach(mask)
    rows, columns = mask.shape
    if height >= rows and width >= columns:
        height = rows // 8
    height = height if height >= rows else min(height, largest_reach)
    width = width if width >= columns else min(width, largest_reach)
    return hann_window(mask.shape, (max(height, _SMALLEST_REACH), width))
