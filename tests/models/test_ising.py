"""The Ising distribution, against enumeration and the exact solution on a torus."""

import enumeration
import jax
import numpy as np
import pytest
import scipy.special
from helpers import assert_mean_matches
from hypothesis import given
from hypothesis import strategies as st

from sparsescan.errors import InputError
from sparsescan.models import Ising
from sparsescan.models.distributions.ising import Lattice
from sparsescan.models.distributions.ising_normaliser import (
    narrow_log_normaliser,
    wide_log_normaliser,
)

pytestmark = pytest.mark.usefixtures("double_precision")

CRITICAL = np.arcsinh(1) / 2


def kaufman(side, coupling):
    """The log normaliser of a square torus at zero field (Kaufman, 1949)."""
    angles = np.pi * np.arange(2 * side) / side
    rates = np.arccosh(np.cosh(2 * coupling) / np.tanh(2 * coupling) - np.cos(angles) + 1e-15)
    rates[0] = 2 * coupling + np.log(np.tanh(coupling))
    halves = side / 2 * rates.reshape(side, 2)
    logs = np.logaddexp(halves, -halves).sum(axis=0)
    total = scipy.special.logsumexp(logs, b=1 + np.tanh(halves).prod(axis=0))
    return total - np.log(2) + side**2 * (np.log(2 * np.sinh(2 * coupling)) / 2 + 2 * coupling)


@given(st.integers(1, 9), st.integers(1, 9), st.booleans())
def test_neighbours_never_share_a_colour(rows, columns, hermitian):
    grid = Lattice((rows, columns), hermitian)
    for shift in ((1, 0), (1, 1)):
        different = np.roll(grid.owner, *shift) != grid.owner
        assert (np.roll(grid.colours, *shift) != grid.colours)[different].all()
    np.testing.assert_array_equal(grid.colours, grid.colours.ravel()[grid.owner])


@pytest.mark.parametrize(
    ("shape", "is_complex"),
    [((4, 4), False), ((5, 3), False), ((2, 9), False), ((1, 4), False), ((3, 4), True)],
)
def test_the_density_matches_enumeration(shape, is_complex):
    supports = enumeration.all_supports(shape, is_complex)
    field = np.random.default_rng(0).normal(size=shape)
    logs = enumeration.log_prior(supports, 0.45, 0, is_complex)
    pulls = (1 + is_complex) / 2 * (supports * field).sum((1, 2))

    @jax.jit
    def densities(field):
        return [
            Ising(shape, b, field, hermitian=not is_complex).log_prob(supports) for b in (0.45, 0)
        ]

    expected = scipy.special.log_softmax([logs + pulls, pulls], axis=1)
    np.testing.assert_allclose(densities(field), expected, atol=1e-10)


def test_a_wide_normaliser_matches_the_exact_ones():
    wide = jax.jit(wide_log_normaliser, static_argnums=(0, 1))
    for side in (16, 128):
        for coupling in (0.1, 0.4, 0.43, CRITICAL, 0.45, 0.5, 0.8):
            assert abs(wide((side, side), False, coupling, 0.0) - kaufman(side, coupling)) < 0.15
    narrow = jax.jit(narrow_log_normaliser, static_argnums=0)
    for shape, limit in (((10, 10), 0.15), ((9, 9), 0.5)):
        for coupling in (0.0, 0.3, CRITICAL, 0.6):
            for field in (-1.0, -0.05, 0.0, 0.01, 0.3):
                exact = narrow(True, coupling, np.full(shape, field))
                assert abs(wide(shape, True, coupling, field) - exact) < limit


@pytest.mark.parametrize(("shape", "is_complex"), [((3, 4), False), ((2, 3), True)])
def test_draws_match_enumeration(shape, is_complex):
    supports = enumeration.all_supports(shape, is_complex)
    chances = scipy.special.softmax(enumeration.log_prior(supports, 0.4, -0.2, is_complex))
    ising = Ising(shape, 0.4, -0.2, hermitian=not is_complex, num_sweeps=20)
    draws = np.asarray(jax.jit(lambda key: ising.sample(key, (4096,)))(jax.random.key(0)))

    def pairs(values):
        return values[..., None] * values[:, None, None, 0]

    assert_mean_matches(pairs(draws)[None], np.tensordot(chances, pairs(supports), 1))


def test_draws_at_the_critical_coupling_have_the_exact_energy():
    ising = Ising((32, 32), CRITICAL, num_sweeps=40)
    draws = np.asarray(jax.jit(lambda key: ising.sample(key, (200,)))(jax.random.key(0)))
    agreeing = sum((draws == np.roll(draws, 1, axis)).sum((1, 2)) for axis in (1, 2))
    slope = (kaufman(32, CRITICAL + 1e-4) - kaufman(32, CRITICAL - 1e-4)) / 2e-4
    assert_mean_matches(2 * agreeing[None], slope)
    assert_mean_matches(draws.mean((1, 2))[None], 0.5)


def test_a_missing_normaliser_refuses_a_gradient():
    support, field = np.zeros((9, 9), int), np.ones((9, 9))
    with pytest.raises(InputError, match="no normaliser"):
        jax.eval_shape(jax.grad(lambda b: Ising((9, 9), b, field).log_prob(support)), 0.3)
