"""The speckle image given its hyperparameters, by perturbing the data and solving."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from numpyro.handlers import substitute

from sparsescan._pytree import Array
from sparsescan.inference.base import ImageDraw, Values
from sparsescan.inference.compiling import traced_alone
from sparsescan.linalg.conditioning import masked_update
from sparsescan.linalg.sample_points import white_noise
from sparsescan.linalg.solvers import Solution
from sparsescan.models.distributions.speckle_densities import MaskedSpeckle, SpeckleDensity
from sparsescan.models.distributions.speckle_prior import Texture

#: Gives the change in the image that explains a residual.
Solver = Callable[[jax.Array], Solution]


class SpeckleData(NamedTuple):
    """`neighbourhoods` precondition a masked scan's solves, and are None for projections."""

    density: SpeckleDensity
    unwhiten: Any
    tolerance: Array
    max_iterations: Array
    neighbourhoods: Any


@jax.jit
@traced_alone
def conditional_images(keys: Array, spreads: Array, sites: Values, data: SpeckleData) -> ImageDraw:
    """A stack of images that share one factorisation: a draw for a spread of 1, the mean for 0."""
    density = data.density
    texture = substitute(density.texture, sites)()
    make_solver = _masked_solver if isinstance(density, MaskedSpeckle) else _projected_solver
    solve = make_solver(density, texture, data)

    def one(inputs: tuple) -> tuple[jax.Array, jax.Array]:
        (field_key, noise_key), spread = jax.random.split(inputs[0]), inputs[1]
        white = spread * jax.random.normal(field_key, density.white_shape)
        noise = spread * white_noise(noise_key, density.data.shape, density.is_complex)
        prior_draw = density.colour(texture, white)
        simulated = density.measure(prior_draw)[0] + jnp.sqrt(texture.noise_variance) * noise
        solution = solve(density.data - simulated)
        return prior_draw + solution.value, solution.converged

    images, solved = jax.lax.map(one, (keys, spreads))
    return ImageDraw(images, texture.maps(), solved=solved.all())


def _masked_solver(density: Any, texture: Texture, data: SpeckleData) -> Solver:
    amplitude = density.live * texture.amplitude()
    precondition = data.neighbourhoods.preconditioner(
        density.lag_tables(texture), density.field_shape, amplitude, 1 + density.is_complex
    )
    multiply = density.image_covariance(texture)
    return lambda residual: masked_update(
        multiply,
        density.mask,
        texture.noise_variance,
        residual,
        tolerance=data.tolerance,
        max_iterations=data.max_iterations,
        precondition=precondition,
    )


def _projected_solver(density: Any, texture: Texture, data: SpeckleData) -> Solver:
    root = jnp.linalg.cholesky(density.covariance(texture))
    multiply = density.image_covariance(texture)

    def solve(residual: jax.Array) -> Solution:
        image = multiply(density.matrix.T @ cho_solve((root, True), residual))
        return Solution(image, jnp.isfinite(root).all(), jnp.array(1))

    return solve
