"""A correction of the circulant impulse response, from a small dense solve round the pixel.

A response is short-ranged, so it can be solved on a patch with the true AᴴA. That follows an
object's edge, which the circulant cannot, but misses what lies beyond the patch, such as aliases.
Where the gain is even the circulant knows what is missed: its whole response, less its own solve
on the patch. Adding that back makes the answer exact for a circulant AᴴA.
"""

import numpy as np
import scipy.fft
import scipy.linalg

from sparsescan.errors import InputError
from sparsescan.linalg.fourier import difference_spectrum
from sparsescan.operators.gram import Gram

_NEIGHBOURS = np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])
# A response falls by a factor of e within about √(β / gain) pixels: its reach.
_SHORT_REACH = 1.5
# The ratios of a patch's least gain to its greatest, over which the circulant earns trust.
_EVENNESS = (0.1, 0.4)
# The same for a response's reach over the radius: a patch cannot hold a very wide one.
_OVERFLOW = (1.0, 2.0)


def patch_radius(gain: np.ndarray, pixel: np.ndarray, weights: np.ndarray) -> float:
    """Larger where the response reaches far, as it does into a dim neighbour."""
    dimmest = min(gain[*pixel], gain[*((pixel + _NEIGHBOURS) % gain.shape).T].min())
    return 4.5 if weights.max() < _SHORT_REACH**2 * dimmest else 7.5


class Patch:
    """A disc of pixels, to be laid anywhere on one scan's image."""

    def __init__(self, gram: Gram, radius: float) -> None:
        self._gram, self._radius = gram, radius
        # Short of the whole image, so that the penalty alone makes the patch's matrix definite.
        reach = np.minimum(int(radius), np.array(gram.shape) // 2 - 1)
        square = np.argwhere(np.ones(2 * reach + 1)) - reach
        self._offsets = square[np.linalg.norm(square, axis=1) <= radius]
        gaps = (self._offsets[:, None] - self._offsets) % gram.shape
        self._gaps = gaps[..., 0] * gram.shape[1] + gaps[..., 1]
        self._bend = scipy.fft.ifft2(difference_spectrum(gram.shape)).real.take(self._gaps)
        self._kernels = gram.kernels_between(self._offsets)
        self._around = self._offsets[:, None] + _NEIGHBOURS
        self._beyond = ~(self._around[:, :, None] == self._offsets).all(axis=-1).any(axis=-1)

    def correct(
        self, responses: np.ndarray, pixel: np.ndarray, spectrum: np.ndarray, weights: np.ndarray
    ) -> None:
        """Amend in place the responses to a real and an imaginary impulse, made from `spectrum`."""
        gram = self._gram
        pixels = (pixel + self._offsets) % gram.shape
        wraps = (pixels != pixel + self._offsets).any()
        gains = gram.gain[*np.moveaxis((pixel + self._around) % gram.shape, -1, 0)]
        local = self._solve(gram.block(pixels, None if wraps else self._kernels), gains, weights)
        trust = np.maximum(
            np.interp(gains.min() / max(gains.max(), gram.gain[*pixel]), _EVENNESS, (0, 1)),
            np.interp(np.sqrt(weights / gram.gain[*pixel]) / self._radius, _OVERFLOW, (0, 1)),
        )
        if trust.any():
            circulant = scipy.fft.ifft2(spectrum).take(self._gaps)
            missed = responses[:, *pixels.T] - self._solve(circulant, gram.gain[*pixel], weights)
            local += trust[:, None] * missed
        responses[:, *pixels.T] = local

    def _solve(self, block: np.ndarray, gains: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Both responses on the patch. `gains` are those of each pixel's four neighbours."""
        count = len(block)
        matrix, sources = np.zeros((2, count, 2, count)), np.zeros((2, count, 2))
        for part, weight in enumerate(weights):
            # A pixel beyond the border is taken to follow its neighbour inside, decayed by a step.
            stiffness = (gains / weight + self._radius**-2) / 2
            decay = 1 / (1 + stiffness + np.sqrt(stiffness * (2 + stiffness)))
            bend = self._bend - np.diag((decay * self._beyond).sum(axis=1))
            matrix[part, :, part] = block.real + weight * bend
        matrix[0, :, 1], matrix[1, :, 0] = -block.imag, block.imag
        stacked = matrix.reshape(2 * count, -1)
        column = block[:, count // 2]
        sources[..., 0], sources[..., 1] = (column.real, column.imag), (-column.imag, column.real)
        *_, answer, failed = scipy.linalg.lapack.dposv(
            stacked.T, sources.reshape(-1, 2), lower=True, overwrite_a=True
        )
        if failed:
            raise InputError(
                f"the weights {weights.tolist()} are lost in rounding beside AᴴA, whose diagonal "
                f"reaches {self._gram.gain.max():.3g}; use larger ones"
            )
        return (answer[:count] + 1j * answer[count:]).T
