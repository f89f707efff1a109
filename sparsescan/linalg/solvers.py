"""Conjugate gradients, linear and nonlinear. Each solve returns its status."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Map = Callable[[jax.Array], jax.Array]


class Solution(NamedTuple):
    value: jax.Array
    converged: Any = True
    iterations: Any = 1


class Descent(NamedTuple):
    """`changes` has each iteration's relative change, then NaN; `context` is `update`'s last."""

    value: jax.Array
    converged: jax.Array
    changes: jax.Array
    context: Any

    def trace(self) -> dict[str, np.ndarray]:
        changes = np.asarray(self.changes)
        return {"change": changes[~np.isnan(changes)]}


def _dot(left: jax.Array, right: jax.Array, axis: int | None = None) -> jax.Array:
    return (left.conj() * right).real.sum(axis, keepdims=axis is not None)


def _ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def solve_cg(
    matrix: Map,
    right_side: jax.Array,
    *,
    tolerance: float | jax.Array,
    max_iterations: int | jax.Array,
    precondition: Map = lambda residual: residual,
    start: jax.Array | None = None,
) -> Solution:
    """Solve a positive definite system to a residual of `tolerance` times the right side.

    `matrix` need only be linear over the reals. The status comes from the true residual, which
    JAX's own CG does not report and the recurrence can understate.
    """
    goal = tolerance**2 * _dot(right_side, right_side)

    def unfinished(carry: tuple) -> jax.Array:
        iteration, _, residual, _, _ = carry
        return (iteration < max_iterations) & (_dot(residual, residual) > goal)

    def iterate(carry: tuple) -> tuple:
        iteration, value, residual, direction, previous = carry
        corrected = precondition(residual)
        size = _dot(residual, corrected)
        direction = corrected + _ratio(size, previous) * direction
        mapped = matrix(direction)
        length = _ratio(size, _dot(direction, mapped))
        return (
            iteration + 1,
            value + length * direction,
            residual - length * mapped,
            direction,
            size,
        )

    zeros = jnp.zeros_like(right_side)
    value, residual = (zeros, right_side) if start is None else (start, right_side - matrix(start))
    first = (0, value, residual, zeros, jnp.zeros_like(goal))
    iterations, value, *_ = jax.lax.while_loop(unfinished, iterate, first)
    residual = right_side - matrix(value)
    return Solution(value, _dot(residual, residual) <= 4 * goal, jnp.asarray(iterations))


def minimise_cg(
    gradient: Callable[[jax.Array, Any], tuple[jax.Array, jax.Array]],
    line_search: Callable[[jax.Array, jax.Array, jax.Array, Any], jax.Array],
    start: jax.Array,
    *,
    tolerance: float | jax.Array,
    max_iterations: int,
    context: Any,
    update: Callable[[jax.Array, jax.Array, Any], Any],
    axis: int | None = None,
) -> Descent:
    """Polak–Ribière descent, until a step is below `tolerance` times the value.

    Args:
        gradient: Gives the gradient, and the same after preconditioning.
        line_search: Gives the step length from the value, the direction and the slope along it.
        context: Passed to both, and renewed by `update(iteration, value, context)` after each step.
        axis: If given, each line along this axis is a problem of its own.
    """

    def unfinished(carry: tuple) -> jax.Array:
        iteration, changes = carry[:2]
        return (iteration < max_iterations) & ~(changes[iteration - 1] <= tolerance)

    def iterate(carry: tuple) -> tuple:
        iteration, changes, value, context, direction, old_gradient, old_size = carry
        raw, corrected = gradient(value, context)
        size = _dot(raw, corrected, axis)
        memory = jnp.maximum(0, _ratio(size - _dot(old_gradient, corrected, axis), old_size))
        direction = memory * direction - corrected
        step = line_search(value, direction, _dot(raw, direction, axis), context) * direction
        value = value + step
        changes = changes.at[iteration].set(jnp.sqrt(_ratio(_dot(step, step), _dot(value, value))))
        context = update(iteration, value, context)
        return iteration + 1, changes, value, context, direction, raw, size

    zeros = jnp.zeros_like(start)
    size = _dot(zeros, zeros, axis)
    first = (0, jnp.full(max_iterations, jnp.nan, size.dtype), start, context, zeros, zeros, size)
    iterations, changes, value, context, *_ = jax.lax.while_loop(unfinished, iterate, first)
    converged = (changes[iterations - 1] <= tolerance) & jnp.isfinite(value).all()
    return Descent(value, converged, changes, context)
