"""The mode of a numpyro model, the curvature there, and affine coordinates."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
from numpyro.infer.util import potential_energy

from sparsescan._compiling import traced_alone
from sparsescan._pytree import Array, pytree, static
from sparsescan._threads import thread_map
from sparsescan.inference.base import Values

_DIFFERENCE_STEP = 1e-4


@pytree
class Affine:
    """Unconstrained sites = centre + root @ position. A 1-D `root` stands for a diagonal."""

    centre: Array
    root: Array
    layout: tuple[tuple[str, tuple[int, ...]], ...] = static()

    @classmethod
    def of(cls, centres: Values, information: Values) -> "Affine":
        """From each site's own information matrix, or from its diagonal for all of them."""
        layout = tuple((name, np.shape(value)) for name, value in centres.items())
        centre = np.hstack([[], *map(np.ravel, centres.values())])
        if all(np.ndim(information[name]) < 2 for name in centres):
            return cls(
                centre, np.hstack([[], *(information[name] for name in centres)]) ** -0.5, layout
            )
        blocks = [inverse_root(np.atleast_2d(information[name])) for name in centres]
        return cls(centre, scipy.linalg.block_diag(*blocks), layout)

    def scatter(self, index: int, rng: np.random.Generator) -> np.ndarray:
        """A start for chain `index`, inside or outside the bulk of a unit Gaussian."""
        return (0.5, 0.8, 1.1, 1.4)[index % 4] * rng.standard_normal(len(self.centre))

    def move(self, position: Array) -> Array:
        return self.root * position if self.root.ndim == 1 else self.root @ position

    def __call__(self, position: Array) -> Values:
        return self._sites(self.centre + self.move(position))

    def log_jacobian(self, position: Array) -> float:
        """Up to a constant."""
        return 0.0

    def places_of(self, site: str) -> np.ndarray:
        """Which of the values in `centre` belong to a site."""
        sizes = [np.prod(shape, dtype=int) for _, shape in self.layout]
        return np.repeat([name == site for name, _ in self.layout], sizes)

    def at_centre(self) -> Values:
        return self._sites(self.centre)

    def _sites(self, values: Array) -> Values:
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for _, shape in self.layout)])
        return {
            name: values[start:end].reshape(shape)
            for (name, shape), start, end in zip(self.layout, ends, ends[1:], strict=False)
        }


def inverse_root(information: np.ndarray, floor: float = 1e-12) -> np.ndarray:
    """R with R Rᵀ the inverse of a symmetric matrix, its eigenvalues made at least `floor`."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.sqrt(np.maximum(np.abs(values), floor))


class Mode(NamedTuple):
    """`coordinates` are centred on the mode."""

    coordinates: Affine
    converged: bool
    log_densities: np.ndarray


@jax.jit
@traced_alone
def energy_and_gradient(position: Array, density: Any, coordinates: Affine) -> tuple:
    return jax.value_and_grad(lambda z: potential_energy(density, (), {}, coordinates(z)))(position)


def find_mode(
    density: Any, coordinates: Affine, tolerance: float, max_iterations: int, stall: float = 0.0
) -> Mode:
    """L-BFGS, until no coordinate's slope is above `tolerance`. Needs double precision.

    At a corner the slope never falls, so a step that gains under `stall` of the energy ends it too.
    """
    density, on_device = jax.device_put((density, coordinates))
    path: list[float] = []

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        energy, gradient = jax.device_get(energy_and_gradient(position, density, on_device))
        if np.isfinite(energy) and np.isfinite(gradient).all():
            return float(energy), gradient
        # A step too long for a Cholesky factor: a high value makes the line search step back.
        return (-path[-1] if path else 0.0) + 1e8, np.zeros_like(position)

    answer = scipy.optimize.minimize(
        objective,
        np.zeros(len(coordinates.centre)),
        jac=True,
        method="L-BFGS-B",
        callback=lambda intermediate_result: path.append(-intermediate_result.fun),
        options={"gtol": tolerance, "ftol": stall, "maxiter": max_iterations, "maxcor": 40},
    )
    slope = np.abs(energy_and_gradient(answer.x, density, on_device)[1]).max()
    centred = replace(coordinates, centre=coordinates.centre + coordinates.move(answer.x))
    return Mode(centred, bool(slope <= tolerance or (stall and answer.success)), np.array(path))


class Quadratic(NamedTuple):
    """The energy's slope and curvature in the unconstrained sites."""

    slope: np.ndarray
    curvature: np.ndarray


def quadratic_at_centre(density: Any, coordinates: Affine, added: Values) -> Quadratic:
    """`added` has further curvature for some of the sites.

    The curvature comes from differences of gradients, which reuse `find_mode`'s compiled code.
    """
    density, on_device = jax.device_put((density, coordinates))

    def gradient(position: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(energy_and_gradient(position, density, on_device)[1])

    size = len(coordinates.centre)
    shifted = np.array(thread_map(gradient, _DIFFERENCE_STEP * np.eye(size)))
    slope = gradient(np.zeros(size))
    curvature = (shifted - slope) / _DIFFERENCE_STEP
    rough = np.linalg.inv(coordinates.root)
    curvature = rough.T @ np.nan_to_num(curvature + curvature.T) @ rough / 2
    sites = coordinates.at_centre()
    curvature += scipy.linalg.block_diag(
        *(added.get(name, np.zeros((value.size, value.size))) for name, value in sites.items())
    )
    return Quadratic(slope @ rough, curvature)
