"""Condition a Gaussian image on masked samples, without forming a matrix."""

import jax

from sparsescan._pytree import Array
from sparsescan.linalg.solvers import Map, Solution, solve_cg


def masked_update(
    covariance: Map,
    mask: Array,
    noise_variance: Array,
    residual: jax.Array,
    *,
    tolerance: Array,
    max_iterations: Array,
    precondition: Map = lambda values: values,
) -> Solution:
    """K Aᴴ (A K Aᴴ + σ²)⁻¹ residual, with K the image's prior covariance and A the mask.

    With the data as `residual` this is the posterior mean. Added to a prior draw, with the data
    less that draw's noisy samples as `residual`, it gives an exact posterior draw.
    """
    solution = solve_cg(
        lambda weights: mask * covariance(weights) + noise_variance * weights,
        mask * residual,
        tolerance=tolerance,
        max_iterations=max_iterations,
        precondition=precondition,
    )
    return solution._replace(value=covariance(solution.value))
