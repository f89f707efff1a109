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
from sparsescan.inference.conditioning import masked_update
from sparsescan.inference.solvers import Solution
from sparsescan.models.sample_points import filtered, white_noise
from sparsescan.models.speckle import MaskedSpeckle, SpeckleDensity, Texture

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
        white = spread * white_noise(field_key, density.field_shape, density.is_complex)
        noise = spread * white_noise(noise_key, density.data.shape, density.is_complex)
        prior_draw = density.colour(texture, white)
        simulated = density.measure(prior_draw)[0] + jnp.sqrt(texture.noise_variance) * noise
        solution = solve(density.data - simulated)
        return prior_draw + solution.value, solution.converged

    images, solved = jax.lax.map(one, (keys, spreads))
    maps = {
        "spectrum_db": 10 * jnp.log10(jnp.fft.fftshift(texture.spectrum)).squeeze(),
        "envelope_db": 20 * jnp.log10(texture.envelope).squeeze(),
    }
    return ImageDraw(images, maps, solved=solved.all())


def _masked_solver(density: Any, texture: Texture, data: SpeckleData) -> Solver:
    envelope, parts = density.live * texture.envelope, 1 + density.is_complex
    (rows, columns), grid = envelope.shape, density.field_shape
    precondition = data.neighbourhoods.preconditioner(
        density.lag_table(texture), grid, envelope, texture.noise_variance / parts, parts
    )

    def covariance(image: jax.Array) -> jax.Array:
        padded = jnp.pad(envelope * image, [(0, grid[0] - rows), (0, grid[1] - columns)])
        return envelope * filtered(padded, texture.spectrum)[:rows, :columns]

    return lambda residual: masked_update(
        covariance,
        density.mask,
        texture.noise_variance,
        residual,
        tolerance=data.tolerance,
        max_iterations=data.max_iterations,
        precondition=precondition,
    )


def _projected_solver(density: Any, texture: Texture, data: SpeckleData) -> Solver:
    root, length = jnp.linalg.cholesky(density.covariance(texture)), len(texture.spectrum)

    def solve(residual: jax.Array) -> Solution:
        spread = texture.envelope * (density.matrix.T @ cho_solve((root, True), residual))
        spectrum = texture.spectrum[: length // 2 + 1] * jnp.fft.rfft(spread, length, axis=0)
        field = jnp.fft.irfft(spectrum, length, axis=0)[: len(spread)]
        image = density.live * texture.envelope * field
        return Solution(image, jnp.isfinite(root).all(), jnp.array(1))

    return solve
