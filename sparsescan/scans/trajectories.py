"""Paths through k-space, as (ky, kx) in cycles per pixel."""

from typing import Any

import numpy as np
import scipy.spatial
from numpy.typing import ArrayLike

from sparsescan.errors import InputError, fraction, whole_number
from sparsescan.scans.base import finite

# A path passes the band's edge a little when it is rounded, or its gradients are. The transform
# is exact there too, and a wrong unit is wrong by far more.
BAND_EDGE = 0.505


def spiral_trajectory(
    size: int, *, shots: int = 1, samples: int | None = None, share: float = 1.0
) -> np.ndarray:
    """Archimedean spirals from the centre to the band's edge, shaped (shots, samples, 2).

    The speed along the path is constant, but for a slower start, as gradient limits require.

    Args:
        size: The image's longer side, in pixels.
        shots: Interleaves, evenly rotated.
        samples: Samples in each shot. Left out: about 0.8 of a k-space cell apart.
        share: The share of the turns that an image without aliasing needs.
    """
    size, shots = whole_number("size", size, 2), whole_number("shots", shots, 1)
    turns = fraction("share", share, allow_one=True) * size / (2 * shots)
    if samples is None:
        samples = int(np.ceil(np.hypot(np.pi * turns, 1) * size / 2 / 0.8)) + 1
    progress = np.linspace(0, 1, whole_number("samples", samples, 2))
    radius = progress / np.sqrt(0.05 + 0.95 * progress)
    angle = 2 * np.pi * (turns * radius + np.arange(shots)[:, None] / shots)
    return np.stack([np.sin(angle), np.cos(angle)], axis=-1) * radius[:, None] / 2


def spread_shots(trajectory: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Which of the (shot, sample, 2) shots to keep: each the farthest from those before it."""
    count = max(1, round(fraction("share", share, allow_one=True) * len(trajectory)))
    tips = trajectory[np.arange(len(trajectory)), np.linalg.norm(trajectory, axis=2).argmax(axis=1)]
    gaps = np.full(len(trajectory), np.inf)
    shot = np.random.default_rng(whole_number("seed", seed, 0)).integers(len(trajectory))
    for _ in range(count):
        gaps = np.minimum(gaps, scipy.spatial.KDTree(trajectory[shot]).query(tips)[0])
        gaps[shot] = -1
        shot = gaps.argmax()
    return gaps < 0


def checked_shape(shape: Any) -> tuple[int, int]:
    if np.shape(shape) != (2,):
        raise InputError(f"shape must be the image's (rows, columns), not {shape!r}")
    rows, columns = (whole_number("each side of shape", side, 2) for side in shape)
    return rows, columns


def checked_trajectory(trajectory: ArrayLike, shape: tuple[int, int]) -> np.ndarray:
    path = finite("the trajectory", trajectory)
    if np.iscomplexobj(path):
        raise InputError(
            "the trajectory must be real (ky, kx) pairs; for k = kx + i ky, pass "
            "np.stack([k.imag, k.real], axis=-1)"
        )
    if path.ndim not in (2, 3) or path.shape[-1] != 2 or not path.size:
        raise InputError(
            f"the trajectory must have shape (samples, 2) or (shots, samples, 2), not {path.shape}"
        )
    reach = float(np.abs(path).max())
    if reach > BAND_EDGE:
        raise InputError(
            f"the trajectory reaches {reach:.4g}, outside the band of ±0.5 cycles per pixel: "
            f"{_likely_cause(reach, shape)}"
        )
    if reach * max(shape) < 0.75:
        raise InputError(
            f"the trajectory reaches only {reach:.3g}, and never leaves the centre of k-space: "
            "its units must be cycles per pixel, with the band's edge at ±0.5"
        )
    return path


def _likely_cause(reach: float, shape: tuple[int, int]) -> str:
    if abs(reach / np.pi - 1) < 0.1:
        return "its units look like radians per pixel; divide it by 2π"
    if 0.7 < reach / (max(shape) / 2) < 1.1:
        return f"its units look like cycles per field of view; divide it by the shape, {shape}"
    if abs(reach - 1) < 0.05:
        return "its units look scaled to ±1; halve it"
    if reach < 1:
        return "check its units, or use smaller pixels, or drop the samples beyond the edge"
    return (
        "if its units are 1/m, multiply it by the pixel size in metres; if radians, divide it by "
        "2π; if cycles per field of view, divide it by the shape"
    )
