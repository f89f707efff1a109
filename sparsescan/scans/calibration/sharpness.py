"""How sharp a Cartesian scan's edges are, and whether they lie anywhere or between its pixels."""

from collections.abc import Sequence

import numpy as np
import scipy.optimize

from sparsescan.linalg.fourier import PLANE, offsets, to_image
from sparsescan.scans.problem import Problem

# In cycles a pixel. Lower frequencies show the object's outline, and not its edges.
_LOWEST_FREQUENCY = 0.1
# Only the diagonals reach the corners of k-space, so one level would take a grid for a blur.
_DIRECTIONS = 8
# In pixels. A wider blur would all but hide the highest frequencies, and with them a small lesion.
_WIDEST_BLUR = 0.6
# Likelihood ratios and mean differences count from this many standard errors.
_CLEAR = 3.0


def estimate_blur(frames: Sequence[Problem]) -> float:
    """The standard deviation, in pixels, of a Gaussian blur; 0 unless the data clearly show one.

    The power of an image of sharp edges falls as |k|⁻³ (Porod's law), and a blur makes it fall
    faster. This fits the blur, and a level for each direction, by Whittle's likelihood.
    """
    down, along = np.meshgrid(*(abs(offsets(n)) / n for n in frames[0].shape[-2:]), indexing="ij")
    squares = down**2 + along**2
    sectors = np.rint(np.arctan2(down, along) / (np.pi / 2) * (_DIRECTIONS - 1)).astype(int)
    samples = []
    for frame in frames:
        power = np.mean(np.abs(_coils(frame)) ** 2, axis=0) / (2 * frame.noise_variance)
        used = (power > 0) & (squares > _LOWEST_FREQUENCY**2)
        samples.append((power[used], squares[used], sectors[used]))
    power, squares, sectors = map(np.concatenate, zip(*samples, strict=True))
    if not power.size:
        return 0.0
    edges, rates = np.mean(power * squares**1.5) / squares**1.5, 4 * np.pi**2 * squares

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        """Of the directions' log levels, and last the blur's variance."""
        signal = edges * np.exp(point[sectors] - point[-1] * rates)
        slopes = signal * (1 + signal - power) / (1 + signal) ** 2 / power.size
        value = np.mean(np.log1p(signal) + power / (1 + signal))
        return value, np.append(np.bincount(sectors, slopes, _DIRECTIONS), -np.sum(slopes * rates))

    def best(start: np.ndarray, widest: float) -> scipy.optimize.OptimizeResult:
        bounds = [(-30, 30)] * _DIRECTIONS + [(0, widest**2)]
        return scipy.optimize.minimize(cost, start, jac=True, bounds=bounds)

    sharp = best(np.zeros(_DIRECTIONS + 1), 0)
    blurred = best(sharp.x, _WIDEST_BLUR)
    is_clear = 2 * power.size * (sharp.fun - blurred.fun) > _CLEAR**2
    # Chains are chaotic, and the data's units must not reach them through a last digit.
    return round(float(np.sqrt(blurred.x[-1])), 2) if is_clear else 0.0


def has_edges_between_pixels(frames: Sequence[Problem]) -> bool:
    """Whether the image gets clearly rougher when it is moved by half a pixel.

    A real object knows nothing of the pixels. A phantom that was drawn on them starts to ring.
    """
    for axis in PLANE:
        size = frames[0].shape[axis]
        ramp = np.exp(1j * np.pi * offsets(size) / size).reshape(-1, *[1] * (-1 - axis))
        gains = []
        for frame in frames:
            images = (to_image(_coils(frame) * factor) for factor in (1, ramp))
            steps = [np.sum(np.abs(one - np.roll(one, 1, axis)) ** 2, axis=0) for one in images]
            usual = np.median(steps) + frame.noise_variance
            gains.append(np.log((usual + steps[1]) / (usual + steps[0])))
        # Frames show the same edges, so they are no further evidence.
        if np.mean(gains) * np.sqrt(gains[0].size) > _CLEAR * np.std(gains):
            return True
    return False


def _coils(frame: Problem) -> np.ndarray:
    return frame.data.reshape(-1, *frame.shape[-2:])
