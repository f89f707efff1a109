"""The Gaussian likelihood of RF lines that share one covariance, with hand-written gradients."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from sparsescan._pytree import Array


@jax.custom_vjp
def gram(factor: jax.Array) -> jax.Array:
    return factor @ factor.T


# Symmetry saves one of the two products that automatic differentiation would make.
gram.defvjp(lambda factor: (gram(factor), factor), lambda factor, s: ((s + s.T) @ factor,))


@jax.custom_vjp
def lines_log_density(covariance: jax.Array, data: Array, lines: Array) -> jax.Array:
    """Σ log N(column; 0, covariance) over `lines` columns of `data`; the others are zero."""
    return _with_gradient(covariance, data, lines)[0]


def _with_gradient(covariance: jax.Array, data: Array, lines: Array) -> tuple:
    root = jnp.linalg.cholesky(covariance)
    precision = cho_solve((root, True), jnp.eye(len(root)))
    weights = precision @ data
    log_determinant = 2 * jnp.log(jnp.diag(root)).sum() + len(root) * np.log(2 * np.pi)
    value = -(lines * log_determinant + jnp.sum(weights * data)) / 2
    return value, (weights @ weights.T - lines * precision) / 2


lines_log_density.defvjp(_with_gradient, lambda slope, scale: (scale * slope, None, None))
