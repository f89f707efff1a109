"""The roughness model against dense Gaussian algebra, and as a fit like any other."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from helpers import assert_mean_matches
from spirals import NOISE_VARIANCE, SHAPE, penalised, small_scan, stacked_problem, unstacked

import sparsescan as ss
from sparsescan.models import Roughness
from sparsescan.models.roughness import SCALARS
from sparsescan.results.tree import values_of

WEIGHTS = (0.05, 0.4)
FIXED = Roughness(*WEIGHTS, NOISE_VARIANCE)
PRIOR_MEANS, PRIOR_SPREAD = np.log([0.05, 0.05, 0.02]), 1.0
FREE = Roughness(*(dist.LogNormal(mean, PRIOR_SPREAD) for mean in PRIOR_MEANS.tolist()))


def dense_posterior(scan):
    matrix, data, bend = stacked_problem(scan)
    normal = penalised(matrix, bend, WEIGHTS)
    return np.linalg.solve(normal, matrix.T @ data), normal / NOISE_VARIANCE


def log_marginal(scan):
    """log p(log β₁, log β₂, log σ² | y) under FREE, for an array of σ² at once."""
    matrix, data, bend = stacked_problem(scan)

    def evaluate(real, imag, noise):
        normal, source = penalised(matrix, bend, np.exp([real, imag])), matrix.T @ data
        least = data @ data - source @ np.linalg.solve(normal, source)
        volume = (len(bend) - 1) * (real + imag) - np.linalg.slogdet(normal)[1]
        priors = map(scipy.stats.norm.logpdf, (real, imag, noise), PRIOR_MEANS, [PRIOR_SPREAD] * 3)
        return (volume - (len(data) - 2) * noise - least / np.exp(noise)) / 2 + sum(priors)

    return evaluate


@cache
def dense_marginal(kind):
    """The mean and standard deviation of the three logarithms, by quadrature."""
    evaluate, axis = log_marginal(small_scan(kind)), np.linspace(-7, 0, 48)
    logs = np.array([[evaluate(real, imag, axis) for imag in axis] for real in axis])
    mass, grid = (
        scipy.special.softmax(logs).ravel(),
        np.reshape(np.meshgrid(*[axis] * 3, indexing="ij"), (3, -1)),
    )
    mean = grid @ mass
    return mean, np.sqrt((grid - mean[:, None]) ** 2 @ mass)


def stacked_draws(fit):
    images = values_of(fit.idata["image_draws/image"])
    flat = images.reshape(*images.shape[:2], -1)
    return np.concatenate([flat.real, flat.imag], axis=-1)


def assert_gaussian(draws, mean, precision):
    """Along the precision's eigenvectors the draws are unit normals."""
    values, vectors = np.linalg.eigh(precision)
    white = (draws - mean) @ vectors * np.sqrt(values)
    count = white[..., 0].size
    assert np.abs(white.mean(axis=(0, 1))).max() < 4.5 / np.sqrt(count)
    low, high = scipy.stats.chi2.ppf([1e-6, 1 - 1e-6], count)
    assert low < (white**2).sum(axis=(0, 1)).min() < (white**2).sum(axis=(0, 1)).max() < high
    assert np.mean(white**2) == pytest.approx(1, abs=4.5 * np.sqrt(2 / white.size))


@pytest.mark.parametrize("kind", ["fmri", "grid of coils"])
def test_map_is_the_penalised_image_with_exact_draws(kind):
    scan = small_scan(kind)
    fit = ss.fit(scan, FIXED, method="map", num_samples=600)
    mean, precision = dense_posterior(scan)
    assert fit.diagnose().ok
    np.testing.assert_allclose(fit.map, unstacked(mean), atol=1e-4)
    assert stacked_draws(fit).shape[1] == 600
    assert_gaussian(stacked_draws(fit), mean, precision)


def test_mcmc_at_fixed_values_draws_the_dense_gaussian():
    scan = small_scan("grid")
    fit = ss.fit(scan, FIXED, progress=False)
    mean, precision = dense_posterior(scan)
    assert fit.diagnose().ok
    np.testing.assert_allclose(fit.mmse, unstacked(mean), atol=1e-6)
    assert_gaussian(stacked_draws(fit), mean, precision)
    with pytest.warns(ss.ReliabilityWarning, match="linear solves failed"):
        ss.fit(scan, FIXED, tolerance=1e-30, max_iterations=1, num_samples=8, progress=False)


@pytest.fixture(scope="module")
def free_fit():
    return ss.fit(small_scan("fmri"), FREE, num_samples=300, progress=False)


def test_inferred_values_follow_their_exact_marginal(free_fit):
    mean, sd = dense_marginal("fmri")
    logs = np.log(np.stack([free_fit.idata["posterior"][name] for name in SCALARS], axis=-1))
    assert free_fit.diagnose().ok
    assert_mean_matches(logs, mean)
    assert_mean_matches((logs - mean) ** 2, sd**2)


def test_empirical_bayes_finds_the_marginal_mode():
    scan = small_scan("fmri")
    evaluate, (mean, sd) = log_marginal(scan), dense_marginal("fmri")
    mode = scipy.optimize.minimize(lambda logs: -evaluate(*logs), mean).x
    fit = ss.fit(scan, FREE, method="map", num_samples=2)
    found = np.log([float(fit.idata["constant_data"][name]) for name in SCALARS])
    assert fit.diagnose().ok
    # Sixteen probes leave an error of about a quarter of a standard deviation.
    assert (np.abs(found - mode) < 0.75 * sd).all()


def test_a_fit_is_saved_extended_and_reported(free_fit, tmp_path):
    loaded = ss.load(free_fit.save(tmp_path / "fit.nc"))
    np.testing.assert_array_equal(loaded.predict(), free_fit.predict())
    longer = loaded.extend(5, progress=False).idata["posterior/beta_real"]
    np.testing.assert_allclose(longer[:, :-5], free_fit.idata["posterior/beta_real"])
    assert longer.sizes["draw"] == 305

    means = Roughness(*(float(loaded.idata["posterior"][name].mean()) for name in SCALARS[:2]))
    widths = [ss.resolution.resolution_map(loaded.scan, m).image() for m in (means, loaded)]
    np.testing.assert_array_equal(*widths)
    np.testing.assert_allclose(loaded.idata["model_maps/fwhm_real"], widths[0], atol=1e-4)
    page = loaded.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert Roughness.map_titles["fwhm_imag"] in page


def test_defaults_ignore_the_datas_units_and_compile_once(caplog):
    def run(factor):
        scan = small_scan("fmri")
        return ss.fit(replace(scan, data=factor * scan.data), method="map", num_samples=4)

    small = run(1e-6)
    with jax.log_compiles():
        large = run(1e6)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    np.testing.assert_allclose(large.map, 1e12 * small.map, rtol=1e-4)
    np.testing.assert_allclose(large.sd, 1e12 * small.sd, rtol=1e-3)
    for name, factor in zip(SCALARS, (1, 1, 1e24), strict=True):
        values = [float(fit.idata["constant_data"][name]) for fit in (small, large)]
        assert values[1] == pytest.approx(factor * values[0], rel=1e-3)


def test_unfinished_solves_reach_the_verdict():
    with pytest.warns(ss.ReliabilityWarning):
        fit = ss.fit(small_scan("fmri"), FIXED, method="map", num_samples=3, max_iterations=2)
    problems = " ".join(fit.diagnose().problems)
    assert "3 of 3 draws' solves stopped short" in problems and "MAP image stopped" in problems


def test_bad_input_names_its_cause():
    with pytest.raises(ss.InputError, match="beta_imag must be a positive number"):
        Roughness(1.0, -0.1)
    scan = small_scan("grid")
    centre = np.zeros(SHAPE, bool)
    centre[4, 3] = True
    with pytest.raises(ss.InputError, match="centre of k-space was not measured"):
        ss.fit(scan.without(centre), FIXED)
    with pytest.raises(ss.InputError, match="fits KSpace or NonCartesianKSpace scans"):
        ss.fit(ss.RFSamples(np.eye(4) - 0.3), "roughness")
