"""The width of an impulse response, and its record over many pixels."""

from dataclasses import dataclass, field

import numpy as np
import scipy.spatial

from sparsescan.errors import InputError

_FIGURES = ("fwhm_real", "fwhm_imag", "crosstalk_real", "crosstalk_imag")


def axis_widths(image: np.ndarray, row: int, column: int) -> np.ndarray:
    """The full widths at half of a pixel's value, down its column and along its row.

    The image wraps round, and is linear between pixels. NaN where it never falls to half.
    """
    lines = (image[:, column].tolist(), row), (image[row].tolist(), column)
    return np.array([_reach(*line, 1) + _reach(*line, -1) for line in lines])


def _reach(profile: list[float], peak: int, step: int) -> float:
    above, half = profile[peak], profile[peak] / 2
    for distance in range(1, len(profile) if half > 0 else 0):
        value = profile[(peak + step * distance) % len(profile)]
        if value <= half:
            return distance - (half - value) / (above - value)
        above = value
    return np.nan


@dataclass(frozen=True, eq=False)
class ResolutionMap:
    """The resolution at many pixels, for a real impulse and for an imaginary one.

    Attributes:
        pixels: (row, column) pairs.
        fwhm_real: The real output's FWHM for a real impulse, in pixels; NaN if it never halves.
        crosstalk_real: That impulse's largest imaginary output, over its real output at the pixel.
        fwhm_imag: As `fwhm_real`, with the parts exchanged; so is `crosstalk_imag`.
        inside: The image's pixels that have signal.
    """

    pixels: np.ndarray
    fwhm_real: np.ndarray
    fwhm_imag: np.ndarray
    crosstalk_real: np.ndarray
    crosstalk_imag: np.ndarray
    inside: np.ndarray = field(repr=False)

    def image(self, name: str = "fwhm_real") -> np.ndarray:
        """One of the four figures as an image: the nearest pixel's, and NaN without signal."""
        if name not in _FIGURES:
            raise InputError(f"name must be one of {', '.join(_FIGURES)}, not {name!r}")
        nearest = scipy.spatial.KDTree(self.pixels).query(np.argwhere(self.inside))[1]
        image = np.full(self.inside.shape, np.nan)
        image[self.inside] = getattr(self, name)[nearest]
        return image
