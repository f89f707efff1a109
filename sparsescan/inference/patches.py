"""A correction of the circulant impulse response, from a small dense solve round the pixel.

The response is e − Q⁻¹Re, with Q = AᴴA + R and R the penalty. The second term is short-ranged,
so it is solved on a patch twice: with the true AᴴA, and with the circulant. The cost of cutting
at the patch's border is nearly the same in both, and their difference is what the circulant
misses, chiefly at an object's edge. For a circulant AᴴA it is zero.
"""

import numpy as np
import scipy.fft
import scipy.linalg

from sparsescan.errors import InputError
from sparsescan.scans.fourier import difference_spectrum
from sparsescan.scans.gram import Gram

_RADIUS = 4.5


class Patch:
    """A disc of pixels, to be laid anywhere on one scan's image."""

    def __init__(self, gram: Gram) -> None:
        self._gram = gram
        # Short of the whole image, so that the penalty alone makes the patch's matrix definite.
        reach = np.minimum(int(_RADIUS), np.array(gram.shape) // 2 - 1)
        square = np.argwhere(np.ones(2 * reach + 1)) - reach
        self._offsets = square[np.linalg.norm(square, axis=1) <= _RADIUS]
        gaps = (self._offsets[:, None] - self._offsets) % gram.shape
        self._gaps = gaps[..., 0] * gram.shape[1] + gaps[..., 1]
        self._bend = scipy.fft.ifft2(difference_spectrum(gram.shape)).real.take(self._gaps)
        self._kernels = gram.kernels_between(self._offsets)

    def correct(
        self, responses: np.ndarray, pixel: np.ndarray, spectrum: np.ndarray, weights: np.ndarray
    ) -> None:
        """Amend in place the responses to a real and an imaginary impulse, made from `spectrum`."""
        pixels = (pixel + self._offsets) % self._gram.shape
        wraps = (pixels != pixel + self._offsets).any()
        true = self._gram.block(pixels, None if wraps else self._kernels)
        circulant = scipy.fft.ifft2(spectrum).take(self._gaps)
        real, imag = np.split(self._solve(circulant, weights) - self._solve(true, weights), 2)
        responses[:, pixels[:, 0], pixels[:, 1]] += (real + 1j * imag).T

    def _solve(self, block: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Q⁻¹Re with the parts stacked, for both impulses at the patch's centre."""
        count = len(block)
        matrix, sources = np.zeros((2, count, 2, count)), np.zeros((2, count, 2))
        for part, weight in enumerate(weights):
            matrix[part, :, part] = block.real + weight * self._bend
            sources[part, :, part] = weight * self._bend[count // 2]
        matrix[0, :, 1], matrix[1, :, 0] = -block.imag, block.imag
        stacked = matrix.reshape(2 * count, -1).T
        *_, answer, failed = scipy.linalg.lapack.dposv(
            stacked, sources.reshape(-1, 2), lower=True, overwrite_a=True
        )
        if failed:
            raise InputError(
                f"the weights {weights.tolist()} are lost in rounding beside AᴴA, whose diagonal "
                f"reaches {self._gram.gain.max():.3g}; use larger ones"
            )
        return answer
