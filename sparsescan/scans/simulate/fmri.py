"""A simulated spiral fMRI scan, after Olafsson, Fessler and Noll."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sparsescan.errors import InputError, whole_number
from sparsescan.linalg.fourier import offsets
from sparsescan.scans.base import checked_image
from sparsescan.scans.noncartesian import NonCartesianKSpace
from sparsescan.scans.trajectories import spiral_trajectory

_ECHO_TIME = 0.03
_READOUT_TIME = 0.02


def simulate_fmri(
    size: int = 64,
    *,
    shots: int = 1,
    noise: float = 0.05,
    seed: int = 0,
    magnetisation: ArrayLike | None = None,
    rate_map: ArrayLike | None = None,
) -> NonCartesianKSpace:
    """A spiral scan of the change in a head's rate map, with that change as its `truth`.

    The operator is a_mn = f_n exp(−t_m z_n) t_m exp(−2πi k_m·r_n), for a readout of 20 ms that
    starts at 30 ms. The real part of the image is the change in R2*, in three active spots; the
    imaginary part is a smooth drift of the off-resonance. Both are in 1/s.

    Args:
        size: Rows and columns.
        shots: Spiral interleaves.
        noise: Standard deviation of each noise component, over the samples' root mean square.
        seed: Picks the noise.
        magnetisation: f. Left out: an elliptical head with a cortex and two ventricles.
        rate_map: z. Left out: R2* of 10 to 25 1/s, and up to 60 Hz off resonance near the sinuses.
    """
    shape = (whole_number("size", size, 8),) * 2
    if not noise >= 0:
        raise InputError(f"noise must not be negative, but is {noise}")
    y, x = np.meshgrid(2 * offsets(size) / size, 2 * offsets(size) / size, indexing="ij")

    def ellipse(row: float, column: float, height: float, width: float) -> np.ndarray:
        """One inside and zero outside, with the partial volume of a pixel at the edge."""
        depth = (1 - np.hypot((y - row) / height, (x - column) / width)) * min(height, width)
        return np.clip(0.5 + depth * size / 2, 0, 1)

    def spot(row: float, column: float, width: float) -> np.ndarray:
        return np.exp(-((y - row) ** 2 + (x - column) ** 2) / (2 * width**2))

    head, inner = ellipse(0, 0, 0.88, 0.72), ellipse(0, 0, 0.7, 0.54)
    ventricles = ellipse(0, -0.14, 0.28, 0.08) + ellipse(0, 0.14, 0.28, 0.08)
    sinuses = spot(-0.65, 0, 0.25)
    if magnetisation is None:
        magnetisation = head - 0.2 * inner + 0.3 * ventricles
    if rate_map is None:
        relaxation = 17 + 3 * inner - 10 * ventricles + 5 * sinuses
        rate_map = head * (relaxation + 2j * np.pi * (60 * sinuses - 10 * x**2))
    weights = checked_image("magnetisation", magnetisation, shape)
    activity = spot(0.6, 0.1, 0.1) + spot(-0.1, -0.55, 0.07) + spot(0.1, 0.5, 0.07)
    truth = (-activity + 0.5j * np.tanh(y + x / 2)) * (weights != 0)

    trajectory = spiral_trajectory(size, shots=shots)
    times = _ECHO_TIME + np.linspace(0, _READOUT_TIME, trajectory.shape[1])
    scan = NonCartesianKSpace(
        np.ones(trajectory.shape[:-1]),
        trajectory,
        (size, size),
        times=times,
        rate_map=np.asarray(rate_map),
        weights=weights,
        sample_weights=times,
        truth=truth,
        notes=("Simulated: a spiral fMRI scan of changes in relaxation and off-resonance.",),
    )
    clean = scan.predict(truth)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    variance = noise**2 * np.mean(np.abs(clean) ** 2)
    return replace(scan, data=clean + scan.draw_noise(rng, variance))
