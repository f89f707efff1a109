"""Gradient delays, from shots that cross one another near the centre of k-space."""

import numpy as np
import scipy.linalg
import scipy.optimize

from sparsescan.linalg.fourier import offsets

_REACH, _SIDE = 4, 14  # the steps of k-space that are used, and the pixels that explain them
_FEWEST_SAMPLES, _MOST_SAMPLES = 150, 600
# Below the first, a misfit is the small image's own. Delays must remove the second share of it.
_SMALLEST_MISFIT, _CLEAR_GAIN = 0.005, 0.25


def delay_corrected(
    path: np.ndarray, data: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, float]:
    """The (shot, sample, 2) path on which (coil, shot, sample) data agree, and the largest delay.

    Each gradient axis has its own delay, in samples, and a third couples them in a turned slice.
    The path is kept as it is unless the delays clearly explain the shots' disagreement.
    """
    speed = np.gradient(path, axis=1)
    near = np.linalg.norm(path * shape, axis=-1) <= _REACH
    near &= (np.arange(len(path)) % max(1, -(-near.sum() // _MOST_SAMPLES)) == 0)[:, None]
    if not _FEWEST_SAMPLES <= near.sum() <= 2 * _MOST_SAMPLES or not data[:, near].any():
        return path, 0.0
    values = data[:, near].T.astype(complex)
    values /= np.linalg.norm(values)

    def moved(delays: np.ndarray, where: np.ndarray | slice) -> np.ndarray:
        return path[where] + speed[where] * delays[:2] + speed[where][..., ::-1] * delays[2]

    def misfit(delays: np.ndarray) -> float:
        cells = moved(delays, near) * shape
        down, across = np.exp(-2j * np.pi * cells.T[..., None] * offsets(_SIDE) / _SIDE)
        waves = (down[:, :, None] * across[:, None]).reshape(len(cells), -1) / _SIDE
        normal = waves.conj().T @ waves + 1e-3 * np.eye(_SIDE**2)
        image = scipy.linalg.solve(normal, waves.conj().T @ values, assume_a="pos")
        return float(np.linalg.norm(waves @ image - values))

    if not (before := misfit(np.zeros(3))) > _SMALLEST_MISFIT:
        return path, 0.0
    options = {"initial_simplex": 0.3 * np.eye(4, 3, -1), "xatol": 0.005, "fatol": before / 100}
    best = scipy.optimize.minimize(misfit, np.zeros(3), method="Nelder-Mead", options=options)
    if best.fun > (1 - _CLEAR_GAIN) * before:
        return path, 0.0
    return moved(best.x, slice(None)), float(np.abs(best.x).max())
