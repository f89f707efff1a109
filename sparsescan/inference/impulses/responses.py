"""Local impulse responses of penalised least squares: (AᴴA + diag(β) CᵀC)⁻¹ AᴴA e.

The "circulant" method takes AᴴA as circulant near the pixel (Olafsson, Fessler and Noll), and
"fast" corrects that on a small patch, or solves the whole system where the patch is in doubt.
"exact" always does.
"""

import warnings
from collections.abc import Iterator
from functools import cache, cached_property, partial

import jax
import numpy as np
import scipy.fft
from threadpoolctl import threadpool_limits

from sparsescan.errors import ReliabilityWarning
from sparsescan.inference.impulses.patches import Patch, patch_radius
from sparsescan.inference.impulses.widths import ResolutionMap, axis_widths
from sparsescan.inference.optimise.penalised import (
    MAX_ITERATIONS,
    PenalisedSystem,
    gram_of,
    solve_penalised,
)
from sparsescan.linalg.circulant import Circulant
from sparsescan.linalg.fourier import PLANE
from sparsescan.models.roughness import MRIScan

METHODS = ("fast", "circulant", "exact")

_EXACT_TOLERANCE, _REFINED_TOLERANCE = 1e-7, 1e-4
# A fast width is off by at most about 0.4 times its doubt, so below this by under 4%.
_HARMLESS_DOUBT = 0.1
# That bound is loose for many scans. After this many solves, their own errors set the rate.
_AUDITS, _HARMLESS_ERROR = 8, 0.02
_SMALLER = 0.6
_HEIGHTS = np.array([1, 1j])[:, None, None]
# The object is where the signal's power is above this share of the strongest.
_OBJECT_GAIN = 0.01


class Impulses:
    """What the responses of one scan share, at any pixel and any weights."""

    def __init__(self, scan: MRIScan) -> None:
        self.gram = gram_of(scan)
        self.inside = self.gram.gain > _OBJECT_GAIN * self.gram.gain.max()
        self._patch = cache(partial(Patch, self.gram))

    @cached_property
    def system(self) -> PenalisedSystem:
        with jax.enable_x64(True):
            return jax.device_put(PenalisedSystem.of(self.gram))

    def grid(self, most: int) -> np.ndarray:
        """The finest even grid that has at most this many pixels in the object."""
        pixels = np.argwhere(self.inside)
        # Through a pixel of the object, so that the grid is never empty.
        shifts = pixels - pixels[np.abs(pixels - pixels.mean(axis=0)).sum(axis=1).argmin()]
        step = 1
        while (chosen := (shifts % step == 0).all(axis=1)).sum() > most:
            step += 1
        return pixels[chosen]

    def responses(
        self, pixels: np.ndarray, weights: np.ndarray, method: str, parts: slice = np.s_[:]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each pixel's place in `pixels`, and its responses to `parts` of the impulses (1, 1j).

        The most doubtful come first. "patch" is "fast" without its check.
        """
        # On a busy machine, threads make these many small solves over ten times slower.
        with threadpool_limits(1, "blas"):
            yield from self._responses(pixels, weights, method, parts)

    def _responses(
        self, pixels: np.ndarray, weights: np.ndarray, method: str, parts: slice
    ) -> Iterator[tuple[int, np.ndarray]]:
        doubts = np.zeros(len(pixels))
        if method == "fast" and not self.gram.is_circulant:
            doubts = np.array([self._doubt(pixel, weights) for pixel in pixels])
        rates: list[float] = []
        for place in np.argsort(-doubts, kind="stable").tolist():
            pixel, doubt = pixels[place], doubts[place]
            if method == "exact":
                yield place, self._solved(pixel, weights, parts, _EXACT_TOLERANCE)
                continue
            found, shaken = self._approximate(pixel, weights, method)
            found = found[parts]
            is_cleared = len(rates) >= _AUDITS and max(rates) * doubt < _HARMLESS_ERROR
            is_doubted = doubt > _HARMLESS_DOUBT and not is_cleared
            if is_doubted or shaken > _HARMLESS_ERROR:
                before = own_widths(found, pixel, parts)
                found = self._solved(pixel, weights, parts, _REFINED_TOLERANCE)
                error = np.abs(before / own_widths(found, pixel, parts) - 1).max()
                rates += [np.nan_to_num(error, nan=np.inf) / doubt] if is_doubted else []
            yield place, found

    def _doubt(self, pixel: np.ndarray, weights: np.ndarray) -> float:
        """The share of a pixel's coupling that lies beyond its patch: aliases, and field blur."""
        gain = self.gram.gain
        coupling = np.abs(self.gram.column(*pixel)) ** 2 / (gain + weights.min())
        rows, columns = (np.arange(size) - at for size, at in zip(gain.shape, pixel, strict=True))
        beyond = rows[:, None] ** 2 + columns**2 > patch_radius(gain, pixel, weights) ** 2
        return float(coupling[beyond].sum() / coupling.sum())

    def _approximate(
        self, pixel: np.ndarray, weights: np.ndarray, method: str
    ) -> tuple[np.ndarray, float]:
        """Both responses; and for "fast", by what share their widths differ on a smaller patch."""
        spectrum = self.gram.local_spectrum(*pixel)
        inverse = Circulant.penalised(spectrum, weights).inverse()
        responses = np.roll(scipy.fft.ifft2(inverse(_HEIGHTS * spectrum)), tuple(pixel), PLANE)
        if method == "circulant" or self.gram.is_circulant:
            return responses, 0.0
        radius, rougher = patch_radius(self.gram.gain, pixel, weights), responses.copy()
        self._patch(radius).correct(responses, pixel, spectrum, weights)
        if method != "fast":
            return responses, 0.0
        self._patch(_SMALLER * radius).correct(rougher, pixel, spectrum, weights)
        change = own_widths(rougher, pixel) / own_widths(responses, pixel) - 1
        return responses, float(np.abs(change).max())

    def _solved(
        self, pixel: np.ndarray, weights: np.ndarray, parts: slice, tolerance: float
    ) -> np.ndarray:
        sides = _HEIGHTS[parts] * self.gram.column(*pixel)
        return np.array([self._solve(side, pixel, weights, tolerance) for side in sides])

    def _solve(
        self, right_side: np.ndarray, pixel: np.ndarray, weights: np.ndarray, tolerance: float
    ) -> np.ndarray:
        start = np.zeros_like(right_side)
        with jax.enable_x64(True):
            solution = solve_penalised(
                self.system, weights, right_side, tolerance, MAX_ITERATIONS, start
            )
        if not solution.converged:
            warnings.warn(
                f"The solve for the exact response at {tuple(pixel.tolist())} stopped short after "
                f"{MAX_ITERATIONS} iterations: the weights are too small for this scan.",
                ReliabilityWarning,
                stacklevel=2,
            )
        return np.asarray(solution.value)

    def resolution(self, pixels: np.ndarray, weights: np.ndarray, method: str) -> ResolutionMap:
        """Widths and cross-talk. One pixel's responses are held at a time."""
        widths, crosstalk = np.empty((2, 2, len(pixels)))
        for place, pair in self.responses(pixels, weights, method):
            widths[:, place] = own_widths(pair, pixels[place])
            aligned = pair / _HEIGHTS
            crosstalk[:, place] = (
                np.abs(aligned.imag).max(axis=PLANE) / aligned.real[:, *pixels[place]]
            )
        return ResolutionMap(pixels, widths[0], widths[1], crosstalk[0], crosstalk[1], self.inside)


def own_widths(responses: np.ndarray, pixel: np.ndarray, parts: slice = np.s_[:]) -> np.ndarray:
    """The FWHM of each response's own part."""
    return np.array([axis_widths(own, *pixel).mean() for own in (responses / _HEIGHTS[parts]).real])
