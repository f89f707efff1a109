import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import assert_mean_matches, dense_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import convolution_matrix, problem_of, real_values

import sparsescan as ss
from sparsescan.linalg.fields import gamma_quantile
from sparsescan.models import FilterField, Measurements, filters, potentials

POTENTIALS = [potentials.Lorentzian(1.3), potentials.Laplace(), potentials.Gaussian()]


@settings(max_examples=8)
@given(st.tuples(*[st.integers(1, 3)] * 2, *[st.integers(1, 4)] * 2), st.integers(0, 99))
def test_the_density_its_gradient_and_the_stencil_are_the_stated_ones(shape, seed):
    rng, widths = np.random.default_rng(seed), np.array([0.7, 1.9])
    taps, image = rng.normal(size=shape), rng.normal(size=(2, 5, 4))
    matrices = np.array([[convolution_matrix(one, (5, 4)) for one in group] for group in taps])

    def stated(image):
        responses = matrices @ (image.reshape(2, -1).T / widths)
        energy = 1.3 * jnp.log1p((responses**2).sum(axis=(1, 3))).mean(axis=0).sum()
        return -energy - 20 * np.log(widths).sum()

    with jax.enable_x64(True):
        field = FilterField(image.shape, taps, POTENTIALS[0], widths)
        found, expected = (jax.jit(jax.value_and_grad(f))(image) for f in (field.log_prob, stated))
        mixing = rng.random((shape[0], 5, 4))
        precision = dense_matrix(jax.jit(lambda u: field.stencil(mixing)(u)), (5, 4))
    np.testing.assert_allclose(found[0], expected[0])
    np.testing.assert_allclose(found[1], expected[1], atol=1e-10)
    weighted = np.einsum("gfpi,gp,gfpj->ij", matrices, 2 * mixing.reshape(-1, 20), matrices)
    np.testing.assert_allclose(precision, weighted, atol=1e-10)


@pytest.mark.parametrize(
    "taps", [filters.gradient(), filters.dct(3), filters.haar(2), np.array([[[[1.0, -1.0]]]])]
)
def test_the_normaliser_counts_the_values_that_the_filters_see(taps, double_precision):
    matrix = np.vstack([convolution_matrix(one, (6, 8)) for group in taps for one in group])
    at_one, at_e = (FilterField((6, 8), taps, POTENTIALS[2], a) for a in (1.0, np.e))
    gap = at_one.log_prob(np.zeros((6, 8))) - at_e.log_prob(np.zeros((6, 8)))
    assert gap == pytest.approx(np.linalg.matrix_rank(matrix))


def test_the_usual_filters_have_their_stated_scales():
    cosines = filters.dct(4).reshape(15, 16)
    np.testing.assert_allclose(cosines @ cosines.T, 2 * np.eye(15), atol=1e-12)
    spectra = np.fft.fft2([*filters.haar(2)[:, 0], np.full((4, 4), 1 / 16)], (9, 7))
    np.testing.assert_allclose((np.abs(spectra) ** 2).sum(axis=0), 1)
    ramp = np.add.outer(3.0 * np.arange(4), 4 * np.arange(4))
    field = FilterField((4, 4), filters.gradient(), POTENTIALS[2], 1.0)
    assert field.responses(field.parts(ramp))[0, 0, 1, 1] == pytest.approx(25)


@pytest.mark.parametrize("concentration", [0.02, 0.15, 0.5, 1.5, 8])
def test_the_gamma_quantiles_are_right_to_single_precision(concentration):
    tails = 2.0 ** -np.arange(1, 25)
    chances = np.concatenate([np.linspace(0, 1, 999)[1:-1], tails, 1 - tails]).astype(np.float32)
    exact = scipy.stats.gamma.ppf(chances.astype(float), concentration)
    found = gamma_quantile(jnp.asarray(chances), concentration)
    np.testing.assert_allclose(found, exact, rtol=2e-5, atol=1e-30)


@pytest.mark.parametrize("potential", POTENTIALS[:2], ids=str)
@pytest.mark.parametrize("weight", [1.0, 1 / 8])
def test_a_mixing_variable_has_the_laplace_transform_of_its_energy(potential, weight):
    squares, extra = np.array([1e-4, 0.5, 30], np.float32), np.array([0.25, 2], np.float32)
    draws = potential.mixing(jax.random.key(0), jnp.tile(squares, (40_000, 1)), weight)
    rise = potential.energy(squares[:, None] + extra) - potential.energy(squares[:, None])
    assert_mean_matches(
        np.exp(-np.asarray(draws, float)[None, ..., None] * extra), np.exp(-weight * rise)
    )


@pytest.mark.parametrize("potential", POTENTIALS, ids=str)
def test_prior_draws_obey_the_virial_theorem(potential):
    """E[u · ∇ energy] is the number of free values, for any proper density."""
    field = FilterField((2, 12, 10), filters.dct(2), potential, [0.5, 3.0])
    draws = field.sample(jax.random.key(0), (200,))
    virials = -(draws * jax.vmap(jax.grad(field.log_prob))(draws)).sum(axis=(2, 3))
    assert_mean_matches(np.asarray(virials)[None], 119)
    np.testing.assert_allclose(draws.mean(axis=(2, 3)), 0, atol=1e-3)


@pytest.mark.parametrize("kind", ["coils", "rf"])
def test_measurements_are_gaussian_in_each_measured_component(kind, double_precision):
    problem = problem_of(kind)
    site, measured = np.random.default_rng(0).normal(size=problem.shape), problem.operator.measured
    samples = Measurements(problem.operator, site, 0.3)
    mean = real_values(problem.operator.forward(site), measured)
    expected = scipy.stats.norm(mean, 0.3**0.5).logpdf(real_values(problem.data, measured)).sum()
    assert samples.log_prob(problem.data) == pytest.approx(expected)
    draws = [
        real_values(one, measured) for one in np.array(samples.sample(jax.random.key(0), (999,)))
    ]
    assert_mean_matches((np.array([draws]) - mean) ** 2, 0.3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"filters": np.ones((2, 2))}, "group, filter, rows, columns"),
        ({"filters": np.full((1, 1, 2, 2), np.nan)}, "NaN"),
        ({"potential": potentials.Laplace}, "such as potentials.Laplace"),
        ({"width": np.ones(3)}, "one for each part"),
        ({"width": -1.0}, "positive"),
        ({"shape": (4,)}, "rows, columns"),
    ],
)
def test_a_bad_field_names_its_cause(change, cause):
    arguments = {"shape": (2, 4, 4), "filters": filters.dct(2), "potential": POTENTIALS[1]}
    with pytest.raises(ss.InputError, match=cause):
        FilterField(**arguments | {"width": 1.0} | change)
