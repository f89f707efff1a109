"""Solve (AᴴA + diag(β₁, β₂) CᵀC) x = b by preconditioned conjugate gradients."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from sparsescan._pytree import Array, pytree
from sparsescan.linalg.circulant import preconditioner
from sparsescan.linalg.solvers import Solution, solve_cg
from sparsescan.models.roughness import MRIScan
from sparsescan.operators.gram import Gram
from sparsescan.operators.site import uneven
from sparsescan.scans.kspace import KSpace

MAX_ITERATIONS = 2000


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
        gram: Its `normal` applies AᴴA.
        spectrum: The eigenvalues of its nearest circulant matrix.
        gain: Its diagonal, or None where that is nearly even.
    """

    gram: Any
    spectrum: Array
    gain: Array

    @classmethod
    def of(cls, gram: Gram) -> Self:
        return cls(gram.convolution(), gram.spectrum, uneven(gram.gain))

    def solve(
        self,
        weights: Array,
        right_side: jax.Array,
        tolerance: Array,
        max_iterations: Array,
        start: jax.Array | None = None,
    ) -> Solution:
        return solve_cg(
            lambda image: self.gram.normal(image) + penalty(image, weights),
            right_side,
            tolerance=tolerance,
            max_iterations=max_iterations,
            precondition=preconditioner(self.spectrum, self.gain, weights),
            start=start,
        )


solve_penalised = jax.jit(PenalisedSystem.solve)
