"""The speckle image given its hyperparameters, by perturbing the data and solving."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from sparsescan._compiling import traced_alone
from sparsescan._pytree import Array
from sparsescan.inference.base import ImageDraw, Values
from sparsescan.linalg.perturb import Explain, masked_explainer, perturb_and_solve
from sparsescan.linalg.solvers import Solution
from sparsescan.models.distributions.speckle_views import MaskedSpeckle
from sparsescan.models.distributions.texture import Texture
from sparsescan.models.speckle import SpeckleDensity


class SpeckleData(NamedTuple):
    """`neighbourhoods` precondition a masked scan's solves, and are None for projections."""

    density: SpeckleDensity
    unwhiten: Any
    tolerance: Array
    max_iterations: Array
    neighbourhoods: Any


def images_at(keys: Array, spreads: Array, sites: Values, data: SpeckleData) -> ImageDraw:
    """`conditional_images`, with its arguments in one form so that it is compiled once."""
    arrays = {name: np.asarray(value, float) for name, value in sites.items()}
    given = np.asarray(keys), spreads, arrays, data._replace(unwhiten=None)
    return jax.device_get(conditional_images(*given))


@jax.jit
@traced_alone
def conditional_images(keys: Array, spreads: Array, sites: Values, data: SpeckleData) -> ImageDraw:
    """A stack of images that share one factorisation: a draw for a spread of 1, the mean for 0."""
    view, texture = data.density.view, data.density.texture(sites)
    make_solver = _masked_solver if isinstance(view, MaskedSpeckle) else _projected_solver
    explain = make_solver(view, texture, data)

    def one(inputs: tuple) -> tuple[jax.Array, jax.Array]:
        (field_key, noise_key), spread = jax.random.split(inputs[0]), inputs[1]
        image = view.colour(texture, spread * jax.random.normal(field_key, view.white_shape))
        residual = data.density.data - view.measure(image)[0]
        noise = spread * texture.noise_variance
        return perturb_and_solve(noise_key, image, residual, noise, explain)[:2]

    images, solved = jax.lax.map(one, (keys, spreads))
    return ImageDraw(images, texture.maps(), solved=solved.all())


def _masked_solver(view: Any, texture: Texture, data: SpeckleData) -> Explain:
    amplitude = view.live * texture.amplitude()
    precondition = data.neighbourhoods.preconditioner(
        view.lag_tables(texture), view.field_shape, amplitude, 1 + view.is_complex
    )
    return masked_explainer(
        view.image_covariance(texture),
        view.mask,
        texture.noise_variance,
        tolerance=data.tolerance,
        max_iterations=data.max_iterations,
        precondition=precondition,
    )


def _projected_solver(view: Any, texture: Texture, data: SpeckleData) -> Explain:
    root = jnp.linalg.cholesky(view.covariance(texture))
    multiply = view.image_covariance(texture)

    def solve(residual: jax.Array) -> Solution:
        image = multiply(view.matrix.T @ cho_solve((root, True), residual))
        return Solution(image, jnp.isfinite(root).all())

    return solve
