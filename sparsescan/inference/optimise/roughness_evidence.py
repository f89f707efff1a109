"""Empirical Bayes for the roughness model: the mode of (β₁, β₂, σ²) with the image integrated out.

With Q = AᴴA + diag(β) CᵀC, and γ_j the trace of part j's block of Q⁻¹AᴴA less one for its mean,

    ∂ log p(y) / ∂ log β_j = (γ_j − β_j ‖C x_j‖² / σ²) / 2,   x the penalised least-squares image.

The search is MacKay's fixed point, with the traces from Hutchinson's random probes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from sparsescan._pytree import Array
from sparsescan.inference.optimise.penalised import PenalisedSystem, solve_penalised
from sparsescan.linalg.circulant import Circulant
from sparsescan.linalg.fourier import difference_spectrum, mirrored
from sparsescan.models.functions import ProblemDensity
from sparsescan.models.hyperparameters import is_inferred
from sparsescan.models.roughness import SCALARS

# The search ends at a step of this many posterior standard deviations.
_SETTLED = 0.1
_MOST_ROUNDS = 200
# One probe errs by about the posterior's spread, which matters on small images only.
_PROBED_PIXELS, _MOST_PROBES = 8192, 16
_PROBE_TOLERANCE, _IMAGE_TOLERANCE = 1e-4, 1e-7
# No prior is taken to be flatter than this curvature, in the logarithm.
_LEAST_CURVATURE = 0.1


class Search(NamedTuple):
    """`logs` are those of (β₁, β₂, σ²); `changes` has each step, in standard deviations."""

    logs: np.ndarray
    image: np.ndarray
    converged: bool
    changes: np.ndarray


@jax.jit
def back_project(density: ProblemDensity, image: Array) -> tuple[jax.Array, jax.Array]:
    """Aᴴr and ‖r‖², for the residual r of an image."""
    operator = density.problem.operator.inner
    residual = density.problem.data - operator.forward(image)
    return operator.adjoint(residual), jnp.sum(jnp.abs(residual) ** 2)


def _free(density: ProblemDensity) -> list[int]:
    return [place for place, name in enumerate(SCALARS) if is_inferred(density.settings[name])]


def _count(density: ProblemDensity) -> Array:
    """Of the complex values that were measured."""
    measured = density.problem.operator.measured
    return measured.sum() * (density.problem.data.size // measured.size)


def _log_prior(density: ProblemDensity, logs: Array) -> jax.Array:
    total = jnp.zeros(())
    for place in _free(density):
        prior, value = density.settings[SCALARS[place]], jnp.exp(logs[place])
        total += jnp.where(prior.support(value), prior.log_prob(value) + logs[place], -jnp.inf)
    return total


@jax.jit
def prior_curvature(density: ProblemDensity, logs: Array) -> jax.Array:
    bend = -jnp.diag(jax.hessian(_log_prior, 1)(density, logs))
    return jnp.diag(jnp.maximum(jnp.nan_to_num(bend), _LEAST_CURVATURE))


def marginal_curvature(
    density: ProblemDensity, system: PenalisedSystem, logs: np.ndarray
) -> np.ndarray:
    """The information about `logs` in the data and the priors, were AᴴA circulant."""
    spectrum, weights = np.asarray(system.spectrum), np.exp(logs[:2])
    mirror, bend = mirrored(spectrum), difference_spectrum(spectrum.shape)
    scale = Circulant.penalised(spectrum, weights).inverse().determinant * (bend > 0)
    shares = [(spectrum * mirror + (spectrum + mirror) / 2 * w * bend) * scale for w in weights]
    imag, real = shares
    cross = weights.prod() * np.sum(((spectrum - mirror) / 2 * bend * scale) ** 2)
    # The circulant can spread the data over more frequencies than there are samples.
    samples = max(float(_count(density)), float(np.count_nonzero(spectrum))) - 1
    information = [
        [np.sum(real**2), cross, -real.sum()],
        [cross, np.sum(imag**2), -imag.sum()],
        [-real.sum(), -imag.sum(), 2 * samples],
    ]
    return np.array(information) / 2 + np.asarray(prior_curvature(density, logs))


@jax.jit
def _surrogate(
    density: ProblemDensity, logs: Array, counts: Array, bends: Array, misfit: Array
) -> jax.Array:
    """Minus a log posterior with the true one's gradient, at the values that gave `counts`."""
    energy = (misfit + jnp.exp(logs[:2]) @ bends) / jnp.exp(logs[2])
    normaliser = (_count(density) - 1) * logs[2] - counts @ logs[:2] / 2
    return energy / 2 + normaliser - _log_prior(density, logs)


_apply_gram = jax.jit(lambda system, image: system.gram.normal(image))


def maximise_evidence(
    density: ProblemDensity,
    system: PenalisedSystem,
    logs: np.ndarray,
    rng: np.random.Generator,
    max_iterations: int,
) -> Search:
    """Move the inferred values from `logs` to their marginal posterior's mode."""
    shape, free = system.spectrum.shape, _free(density)
    count = np.clip(_PROBED_PIXELS // np.prod(shape), 1, _MOST_PROBES)
    signs = rng.choice([-1.0, 1.0], (2, count, *shape))
    signs -= signs.mean(axis=(2, 3), keepdims=True)
    probes = (signs * np.array([1, 1j])[:, None, None, None]).reshape(-1, *shape)
    blank = np.zeros(shape, complex)
    right_sides = [back_project(density, blank)[0], *(_apply_gram(system, p) for p in probes)]
    tolerances = [_IMAGE_TOLERANCE] + [_PROBE_TOLERANCE] * len(probes)
    values: list[Array] = [blank] * len(right_sides)
    changes: list[float] = []
    while len(changes) < _MOST_ROUNDS and not (changes and changes[-1] < _SETTLED):
        solutions = [
            solve_penalised(system, np.exp(logs[:2]), side, tolerance, max_iterations, start)
            for side, tolerance, start in zip(right_sides, tolerances, values, strict=True)
        ]
        image, *responses = values = [np.asarray(solution.value) for solution in solutions]
        traces = (probes.conj() * responses).real.reshape(2, -1).sum(axis=1) / count
        steps = np.array([image - np.roll(image, 1, axis) for axis in (0, 1)])
        bends = np.array([np.sum(steps.real**2), np.sum(steps.imag**2)])
        sums = np.maximum(traces, 0), bends, back_project(density, image)[1]
        step = _best_step(density, logs, sums)
        logs = logs + step
        curvature = marginal_curvature(density, system, logs)[np.ix_(free, free)]
        changes.append(float(np.sqrt(step[free] @ curvature @ step[free])))
    solved = all(solution.converged for solution in solutions)
    return Search(logs, image, solved and changes[-1] < _SETTLED, np.array(changes))


def _best_step(density: ProblemDensity, logs: np.ndarray, sums: tuple) -> np.ndarray:
    axes = np.eye(3)[_free(density)]
    # The prior's value alone is needed, so that one with bounds does no harm.
    found = scipy.optimize.minimize(
        lambda step: float(_surrogate(density, logs + step @ axes, *sums)),
        np.zeros(len(axes)),
        method="Nelder-Mead",
        options={
            "initial_simplex": 0.1 * np.eye(len(axes) + 1, len(axes), -1),
            "xatol": 1e-5,
            "fatol": np.inf,
        },
    )
    return found.x @ axes
