"""Solve (AᴴA + diag(β₁, β₂) CᵀC) x = b by preconditioned conjugate gradients."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array, pytree
from sparsescan.linalg.circulant import Circulant
from sparsescan.linalg.solvers import Solution, solve_cg
from sparsescan.models.roughness import MRIScan
from sparsescan.operators.gram import Convolution, Gram
from sparsescan.scans.kspace import KSpace

MAX_ITERATIONS = 2000

# A gain that varies by more than this factor gets a preconditioner of several levels.
_EVEN_GAIN = 4.0
_LEVELS = 3
# Empty space is held at its border, which a circulant can only imitate with a ridge.
_RIDGE = 0.03


def gram_of(scan: MRIScan) -> Gram:
    """AᴴA of the operator that the roughness model fits."""
    if not isinstance(scan, KSpace):
        return scan.gram()
    is_white = scan.num_coils == 1 and scan.has_even_noise
    operator = scan.operator() if is_white else scan.whitened()[0]
    return Gram.of_mask(scan.plane_mask, operator.sensitivities.reshape(-1, *scan.image_shape))


def penalty(image: jax.Array, weights: Array) -> jax.Array:
    """β₁ CᵀC Re x + i β₂ CᵀC Im x."""
    padded = jnp.pad(image, 1, mode="wrap")
    bend = 4 * image - padded[2:, 1:-1] - padded[:-2, 1:-1] - padded[1:-1, 2:] - padded[1:-1, :-2]
    return jax.lax.complex(weights[0] * bend.real, weights[1] * bend.imag)


@pytree
class PenalisedSystem:
    """A scan's AᴴA, with what it takes to precondition it at any weights.

    Attributes:
        gram: Applies AᴴA.
        spectrum: The eigenvalues of its nearest circulant matrix.
        gain: Its diagonal, or None where that is nearly even.
    """

    gram: Convolution
    spectrum: Array
    gain: Array

    @classmethod
    def of(cls, gram: Gram) -> Self:
        even = gram.gain.max() <= _EVEN_GAIN * gram.gain.min()
        return cls(gram.convolution(), gram.spectrum, None if even else gram.gain)

    def solve(
        self,
        weights: Array,
        right_side: jax.Array,
        tolerance: Array,
        max_iterations: Array,
        start: jax.Array | None = None,
    ) -> Solution:
        windows, spectra = self._levels(weights)
        inverse = Circulant.penalised(spectra, weights).inverse()

        def precondition(residual: jax.Array) -> jax.Array:
            return (windows * jnp.fft.ifft2(inverse(jnp.fft.fft2(windows * residual)))).sum(axis=0)

        return solve_cg(
            lambda image: self.gram(image) + penalty(image, weights),
            right_side,
            tolerance=tolerance,
            max_iterations=max_iterations,
            precondition=precondition,
            start=start,
        )

    def _levels(self, weights: Array) -> tuple[Array, Array]:
        """Windows that sort the pixels by their gain, and a circulant AᴴA for each.

        After Fessler and Booth (1999). One circulant cannot serve both an object and the empty
        space round it.
        """
        if self.gain is None:
            return np.ones((1, 1, 1)), self.spectrum[None]
        floor = weights.min()
        height = jnp.log(self.gain + floor)
        levels = jnp.linspace(height.min(), height.max(), _LEVELS)[:, None, None]
        windows = jnp.maximum(0, 1 - jnp.abs(height - levels) / (levels[1] - levels[0]))
        gains = (jnp.exp(levels) - floor) / self.gain.mean()
        return jnp.sqrt(windows), self.spectrum * gains + _RIDGE * floor


solve_penalised = jax.jit(PenalisedSystem.solve)
