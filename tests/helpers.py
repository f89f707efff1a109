"""Dense references and Monte Carlo tolerances that several test files share."""

import arviz_stats
import numpy as np
import xarray as xr


def dense_matrix(function, shape, dtype=float):
    """The matrix of a linear function of arrays of this shape."""
    basis = np.eye(np.prod(shape), dtype=dtype).reshape(-1, *shape)
    return np.stack([np.ravel(function(vector)) for vector in basis], axis=1)


def standard_error(draws):
    """ArviZ's Monte Carlo error of the mean of (chain, draw, ...) values."""
    draws = np.asarray(draws, float)
    dims = ["chain", "draw", *(f"axis_{axis}" for axis in range(draws.ndim - 2))]
    return np.asarray(arviz_stats.mcse(xr.Dataset({"values": (dims, draws)}))["values"])


def assert_mean_matches(draws, expected, expected_error=0.0, sigmas=4.5):
    """The mean of (chain, draw, ...) values is `expected`, within Monte Carlo error."""
    error = np.hypot(standard_error(draws), expected_error)
    scores = np.abs(np.mean(draws, axis=(0, 1)) - expected) / np.maximum(error, 1e-12)
    assert scores.max() < sigmas, f"off by {scores.max():.1f} standard errors"


def assert_adjoint(operator, image, data):
    """⟨A x, y⟩ = ⟨x, Aᴴ y⟩. Call it in double precision."""
    left = np.vdot(np.asarray(operator.forward(image)), data)
    right = np.vdot(image, np.asarray(operator.adjoint(data)))
    np.testing.assert_allclose(left, right, rtol=1e-6)


def complex_normal(rng, shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
