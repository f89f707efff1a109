"""The usual filters for a `FilterField`, as arrays shaped (group, filter, rows, columns)."""

import numpy as np
import scipy.fft

from sparsescan.errors import whole_number

__all__ = ["dct", "gradient", "haar"]


def gradient() -> np.ndarray:
    """One group, whose squares sum to |∇u|² in the middle of a 2×2 block.

    Two of the block's edges would do, but would make a prior favour one diagonal.
    """
    down = np.array([[[1.0, 0], [-1, 0]], [[0, 1], [0, -1]]])
    return np.concatenate([down, down.swapaxes(1, 2)])[None] / np.sqrt(2)


def dct(size: int = 3) -> np.ndarray:
    """The orthonormal size×size cosine filters but the constant one, times √2: one a group."""
    waves = scipy.fft.dct(np.eye(whole_number("size", size, 2)), norm="ortho", axis=0)
    taps = np.einsum("ai,bj->abij", waves, waves).reshape(-1, 1, size, size)[1:]
    return np.sqrt(2) * taps.round(15)


def haar(levels: int = 2) -> np.ndarray:
    """The details of the undecimated Haar transform, scaled as a tight frame: one a group."""
    size, taps = 2 ** whole_number("levels", levels, 1), []
    for half in 2 ** np.arange(levels):
        flat, step = (np.pad(np.repeat([1, s], half), size // 2 - half) / 2 / half for s in (1, -1))
        taps += [np.outer(flat, step), np.outer(step, flat), np.outer(step, step)]
    return np.array(taps)[:, None]
