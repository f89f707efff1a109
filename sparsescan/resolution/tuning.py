"""The weights that give a requested resolution."""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from sparsescan.errors import InputError, check_number
from sparsescan.models.roughness import MRIScan
from sparsescan.resolution.arguments import impulses_of, pixels_with_signal, warn_if_too_wide

_AVERAGED_PIXELS = 64
_WIDTH_TOLERANCE = 1e-4
# The fast width jumps a little where its patch grows, so a request can fall in a gap.
_LARGEST_MISS = 0.01
# Weights are sought between these multiples of AᴴA's diagonal.
_WEIGHT_RANGE = (1e-6, 1e6)
_MOST_SWEEPS, _MOST_CORRECTIONS = 30, 6
_PARTS = ("real", "imaginary")


def weights_for_fwhm(
    scan: MRIScan,
    fwhm_real: float,
    fwhm_imag: float | None = None,
    pixels: ArrayLike | None = None,
    method: str = "fast",
) -> tuple[float, float]:
    """(beta_real, beta_imag) at which each part has the requested mean FWHM, in pixels.

    Args:
        scan: Its sampling and maps are read, not its samples.
        fwhm_real: The width wanted for the real part.
        fwhm_imag: That for the imaginary part. Left out: the same.
        pixels: Where the mean is taken. Left out: an even grid of at most 64 over the object.
        method: As for `local_impulse_response`.
    """
    wanted = (fwhm_real, fwhm_real if fwhm_imag is None else fwhm_imag)
    for name, width in zip(("fwhm_real", "fwhm_imag"), wanted, strict=True):
        check_number(name, width, 0)
    impulses = impulses_of(scan, method)
    chosen = impulses.grid(_AVERAGED_PIXELS) if pixels is None else pixels
    chosen = pixels_with_signal(chosen, impulses)
    gain = impulses.gram.gain[tuple(chosen.T)].mean()

    @cache
    def widths(how: str, *logs: float) -> np.ndarray:
        found = impulses.resolution(chosen, gain * np.exp(logs), how)
        return np.array([found.fwhm_real.mean(), found.fwhm_imag.mean()])

    def excess(log: float, part: int) -> float:
        trial = [log, logs[1]] if part == 0 else [logs[0], log]
        width = widths(guide, *trial)[part] * correction[part]
        # A response that never falls to half is wider than any request.
        return float(np.nan_to_num(width - wanted[part], nan=1.0))

    # The search is guided by the patch alone, corrected by what the full solves then show.
    guide, correction = "patch" if method == "fast" else method, np.ones(2)
    logs = [np.log(0.1)] * 2
    for _ in range(_MOST_CORRECTIONS):
        # Cross-talk makes each width depend on the other weight too, so they are found in turns.
        for _ in range(_MOST_SWEEPS):
            before = list(logs)
            for part in range(2):
                logs[part] = _root(lambda log, part=part: excess(log, part), logs[part])
            if np.allclose(logs, before, atol=1e-4, rtol=0):
                break
        reached, assumed = widths(method, *logs), correction
        correction = np.nan_to_num(reached / widths(guide, *logs), nan=1.0)
        if np.allclose(correction, assumed, rtol=_LARGEST_MISS / 4):
            break
    missed = ~np.isclose(reached, wanted, rtol=_LARGEST_MISS)
    if not missed.any():
        warn_if_too_wide(impulses, wanted, method)
        return float(gain * np.exp(logs[0])), float(gain * np.exp(logs[1]))
    part = int(missed.argmax())
    cause = f"no weight gives that width on an image of shape {scan.image_shape}"
    if logs[part] == np.log(_WEIGHT_RANGE[0]):
        cause = f"the sampling allows no finer than {reached[part]:.3f}"
    raise InputError(
        f"a FWHM of {wanted[part]:g} pixels is unreachable for the {_PARTS[part]} part: {cause}"
    )


def _root(excess: Callable[..., float], start: float) -> float:
    """Where a rising function crosses zero, or the end of the range if it does not."""
    if abs(excess(start)) < _WIDTH_TOLERANCE:
        return start
    low, high = np.log(_WEIGHT_RANGE)
    step = -np.sign(excess(start)) / 2
    while True:
        end = float(np.clip(start + step, low, high))
        if end == start:
            return end
        if excess(end) * step >= 0:
            return scipy.optimize.brentq(excess, start, end, xtol=1e-6)
        start, step = end, 2 * step
