"""Exact draws of a Gaussian image given its measurements, by perturbing the data and solving."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from sparsescan._pytree import Array
from sparsescan.linalg.fields import white_noise
from sparsescan.linalg.solvers import Map, Solution, solve_cg

#: Gives the change in an image that explains a residual of its measurements.
Explain = Callable[[jax.Array], Solution]


def perturb_and_solve(
    rng_key: jax.Array, image: Array, residual: Array, noise_power: Array, explain: Explain
) -> Solution:
    """A posterior draw, from a prior draw `image` and the `residual` that it leaves of the data.

    `noise_power` is E|noise|² of a measurement. With that and `image` at 0, this gives the mean.
    """
    noise = white_noise(rng_key, residual.shape, jnp.iscomplexobj(residual), residual.real.dtype)
    solution = explain(residual - jnp.sqrt(noise_power) * noise)
    return solution._replace(value=image + solution.value)


def masked_explainer(
    covariance: Map,
    mask: Array,
    noise_power: Array,
    *,
    tolerance: Array,
    max_iterations: Array,
    precondition: Map = lambda values: values,
) -> Explain:
    """K Aᴴ (A K Aᴴ + σ²)⁻¹ by conjugate gradients, with K the prior covariance and A the mask."""

    def explain(residual: jax.Array) -> Solution:
        solution = solve_cg(
            lambda weights: mask * covariance(weights) + noise_power * weights,
            jnp.where(mask, residual, 0),
            tolerance=tolerance,
            max_iterations=max_iterations,
            precondition=precondition,
        )
        return solution._replace(value=covariance(solution.value))

    return explain
