"""Time segmentation: exp(−t z) as a short sum of products, a function of t by one of z.

After Sutton, Noll and Fessler (2003). The terms here come from a singular value decomposition,
which needs the fewest and keeps them orthogonal.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from sparsescan.errors import InputError

#: The relative error, at the worst pixel, that counts as negligible.
NEGLIGIBLE_ERROR = 1e-4
# Counts are rounded up to a multiple of this, so that similar scans share compiled code.
_COUNT_STEP = 4
_MOST_NODES = 160
_LARGEST_EXPONENT = 30
_CHECKED_TIMES = 64


class Segments(NamedTuple):
    """exp(−t_m z_n) ≈ Σ_l temporal[l, m] spatial[l, n], to a relative `error` at any pixel."""

    temporal: np.ndarray
    spatial: np.ndarray
    error: float


def time_nodes(times: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev nodes, and (node, time) weights that interpolate exp(−t z) for |z| ≤ `rate`."""
    middle, half = (times.max() + times.min()) / 2, np.ptp(times) / 2
    phase = rate * half
    if phase < 1e-12:
        return np.array([middle]), np.ones((1, times.size))
    # Chebyshev coefficients are Bessel functions, which die within a few phase^⅓ past the phase.
    count = _rounded_up(phase + 5 * np.cbrt(phase) + 3)
    angles = np.pi * (np.arange(count) + 0.5) / count
    barycentric = (-1) ** np.arange(count) * np.sin(angles)
    interpolate = BarycentricInterpolator(np.cos(angles), np.eye(count), wi=barycentric)
    return middle + half * np.cos(angles), interpolate((times - middle) / half).T


def central_rate(rates: np.ndarray) -> complex:
    return complex(rates.real.max() + rates.real.min(), rates.imag.max() + rates.imag.min()) / 2


def check_rates(times: np.ndarray, rates: np.ndarray) -> None:
    units = "times must be in seconds and rate_map in 1/s"
    exponent = np.abs(rates.real).max() * np.abs(times).max()
    if exponent > _LARGEST_EXPONENT:
        raise InputError(f"rate_map changes the signal by a factor of e^{exponent:.0f}: {units}")
    phase = np.abs(rates - central_rate(rates)).max() * np.ptp(times)
    if phase > _MOST_NODES:
        raise InputError(
            f"rate_map spreads the phase over {phase / np.pi:.0f} cycles during the readout, "
            f"too many for time segmentation: {units}"
        )


def segment(times: np.ndarray, rates: np.ndarray) -> Segments:
    """As many segments as make the error negligible, for flat arrays of times and rates."""
    centre = central_rate(rates)
    nodes, weights = time_nodes(times, np.abs(rates - centre).max())
    curves = np.exp(-nodes[:, None] * (rates - centre))
    sizes = np.linalg.norm(curves, axis=0)
    curves /= sizes
    basis = np.linalg.eigh(curves @ curves.conj().T)[1][:, ::-1]
    spatial = basis.conj().T @ curves
    tails = np.sqrt(np.cumsum(np.abs(spatial[::-1]) ** 2, axis=0).max(axis=1))
    count = _rounded_up(np.sum(tails > NEGLIGIBLE_ERROR / 2))
    temporal = basis[:, :count].T @ weights * np.exp(-times * centre)
    spatial = spatial[:count] * sizes
    return Segments(temporal, spatial, _worst_error(times, rates, temporal, spatial))


def segment_pairs(times: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """b and c with exp(−t_m (z̄_r + z_n)) ≈ Σ_j b[j, m] c̄[j, r] c[j, n], and b real.

    This makes AᴴA a short sum of convolutions (Fessler et al., 2005).
    """
    centre = central_rate(rates)
    nodes, weights = time_nodes(times, 2 * np.abs(rates - centre).max())
    return weights * np.exp(-2 * times * centre.real), np.exp(-nodes[:, None] * (rates - centre))


def _rounded_up(count: float) -> int:
    return _COUNT_STEP * int(np.ceil(count / _COUNT_STEP))


def _worst_error(
    times: np.ndarray, rates: np.ndarray, temporal: np.ndarray, spatial: np.ndarray
) -> float:
    """Against the exponential itself, at every pixel and at times spread over the readout."""
    checked = np.argsort(times)[np.linspace(0, times.size - 1, _CHECKED_TIMES).astype(int)]
    exact = np.exp(-times[checked, None] * rates)
    errors = np.linalg.norm(temporal[:, checked].T @ spatial - exact, axis=0)
    return float((errors / np.linalg.norm(exact, axis=0)).max())
