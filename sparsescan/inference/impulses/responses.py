"""Local impulse responses of penalised least squares: (AᴴA + diag(β) CᵀC)⁻¹ AᴴA e.

The "circulant" method takes AᴴA as circulant near the pixel (Olafsson, Fessler and Noll), and
"fast" corrects that on a small patch. "exact" solves the whole system.
"""

import warnings
from functools import cache, cached_property, partial

import jax
import numpy as np
import scipy.fft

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

_EXACT_TOLERANCE = 1e-7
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
        self, pixel: np.ndarray, weights: np.ndarray, method: str, parts: slice = np.s_[:]
    ) -> np.ndarray:
        """The responses to a real impulse and to an imaginary one, or `parts` of that pair."""
        if method == "exact":
            sides = _HEIGHTS[parts] * self.gram.column(*pixel)
            return np.array([self._solve(side, pixel, weights) for side in sides])
        spectrum = self.gram.local_spectrum(*pixel)
        inverse = Circulant.penalised(spectrum, weights).inverse()
        responses = np.roll(scipy.fft.ifft2(inverse(_HEIGHTS * spectrum)), tuple(pixel), PLANE)
        if method == "fast" and not self.gram.is_circulant:
            patch = self._patch(patch_radius(self.gram.gain, pixel, weights))
            patch.correct(responses, pixel, spectrum, weights)
        return responses[parts]

    def _solve(self, right_side: np.ndarray, pixel: np.ndarray, weights: np.ndarray) -> np.ndarray:
        start = np.zeros_like(right_side)
        with jax.enable_x64(True):
            solution = solve_penalised(
                self.system, weights, right_side, _EXACT_TOLERANCE, MAX_ITERATIONS, start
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
        for place, pixel in enumerate(pixels):
            real, imag = self.responses(pixel, weights, method)
            for part, (own, other) in enumerate([(real.real, real.imag), (imag.imag, imag.real)]):
                widths[part, place] = axis_widths(own, *pixel).mean()
                crosstalk[part, place] = np.abs(other).max() / own[tuple(pixel)]
        return ResolutionMap(pixels, widths[0], widths[1], crosstalk[0], crosstalk[1], self.inside)
