"""Every scan's operator, against its dense matrix."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import assert_mean_matches, dense_matrix
from problems import KINDS, REFINED, SERIES, operator_matrix, problem_of, real_values, scan_of

from sparsescan.operators.site import SiteOperator


@pytest.mark.parametrize("kind", KINDS + SERIES + REFINED)
def test_the_adjoint_and_the_normal_operator_are_the_dense_ones(kind, double_precision):
    problem = problem_of(kind)
    site = np.random.default_rng(0).normal(size=problem.shape)
    operator, matrix = SiteOperator.on(problem.operator, site), operator_matrix(problem)
    expected = matrix.T @ real_values(problem.data, operator.measured)
    np.testing.assert_allclose(operator.adjoint(problem.data).ravel(), expected, atol=1e-5)
    expected = matrix.T @ matrix @ site.ravel()
    # Time segments and their pairs each have an error of 1e-4.
    limit = (1e-3 if kind == "fmri" else 1e-5) * np.abs(expected).max()
    np.testing.assert_allclose(operator.normal(site).ravel(), expected, atol=limit)
    unmeasured = ~np.broadcast_to(operator.measured, problem.data.shape)
    assert not np.asarray(operator.forward(site))[unmeasured].any()
    assert not problem.data[unmeasured].any()


@pytest.mark.parametrize("kind", ["rows", "columns", "coils", "rf", "iq", *SERIES[::2], *REFINED])
def test_the_slack_has_the_covariance_that_the_bound_leaves(kind, double_precision):
    problem = problem_of(kind)
    operator, matrix, like = problem.operator, operator_matrix(problem), np.zeros(problem.shape)
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = np.reshape(jax.vmap(lambda key: operator.slack(key, like))(keys), (1, 4000, -1))
    expected = np.diag(np.broadcast_to(operator.bound(), like.shape).ravel()) - matrix.T @ matrix
    rows = np.flatnonzero(np.diag(expected))[:6]
    assert_mean_matches(draws[..., rows, None] * draws[..., None, :], expected[rows])


@pytest.mark.parametrize("kind", KINDS[:-1] + SERIES[1:] + REFINED[:3])
def test_a_site_goes_back_to_the_image_that_the_scan_would_measure(kind, double_precision):
    scan, problem = scan_of(kind), problem_of(kind)
    site = np.random.default_rng(0).normal(size=problem.shape)
    found = problem.scale * problem.operator.forward(site)
    np.testing.assert_allclose(found, scan.measure(problem.to_image(site)), atol=1e-5)
    np.testing.assert_allclose(problem.scale * problem.data, scan.data, atol=1e-9)
    assert problem.to_image(np.stack([site] * 3)).shape == (3, *scan.image_shape)


def test_turning_exchanges_the_axes(double_precision):
    problem = problem_of("rows")
    turned = problem._turned()
    assert (problem.operator.inner.axes, turned.operator.inner.axes) == ((-2,), (-1,))
    expected = dense_matrix(jax.jit(problem.operator.normal), problem.shape)
    found = dense_matrix(jax.jit(lambda u: turned.operator.normal(u.mT).mT), problem.shape)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("kind", REFINED[:3])
def test_turning_exchanges_the_axes_of_subpixels(kind, double_precision):
    operator, like = problem_of(kind).operator, problem_of(kind).shape
    site, turned = np.random.default_rng(0).normal(size=like), operator.turned()
    np.testing.assert_allclose(turned.normal(site.mT).mT, operator.normal(site), atol=1e-12)
    np.testing.assert_allclose(turned.bound().T, operator.bound())


def test_an_operator_of_ones_own_is_masked_and_may_add_a_constant(double_precision):
    mask, site = np.eye(4, dtype=bool), np.random.default_rng(0).normal(size=(4, 4))
    own = SimpleNamespace(forward=lambda u: 2 * u + 1, measured=mask)
    np.testing.assert_allclose(SiteOperator.on(own, site).normal(site), 4 * mask * site)
