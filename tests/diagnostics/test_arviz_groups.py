"""The groups that ArviZ's workflow reads hold the model's own prior and likelihood."""

from pathlib import Path

import arviz_plots
import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import stats

import sparsescan as ss
from sparsescan.inference.observations import has_scans_likelihood, log_terms
from sparsescan.models import Custom, Measurements, NoisySamples

pytestmark = [
    pytest.mark.filterwarnings(
        "ignore:(?s).*(effective sample|R-hat|too few):sparsescan.errors.ReliabilityWarning"
    ),
    pytest.mark.filterwarnings("ignore:.*Pareto"),
]

SHORT = {"num_chains": 2, "num_warmup": 30, "num_samples": 60, "progress": False}
RF = 50 * np.random.default_rng(0).normal(size=(4, 4))
SCAN = ss.RFSamples(RF, ss.scans.uniform_samples((4, 4), 0.5))


def assert_arviz_runs(tree):
    assert np.isfinite(arviz_stats.loo(tree).elpd)
    assert np.isfinite(arviz_stats.psense_summary(tree)[["prior", "likelihood"]]).all(axis=None)
    arviz_plots.plot_ppc_dist(tree, num_samples=3, backend="matplotlib")
    arviz_plots.plot_prior_posterior(tree, backend="matplotlib")
    plt.close("all")


def test_a_built_in_models_groups_are_in_the_inputs_units(head, tmp_path):
    scan = ss.KSpace(1000 * head.data, head.mask)
    model = ss.models.Lorentzian(width_real=dist.LogNormal(4.0, 0.5))
    fit = ss.load(ss.fit(scan, model, **SHORT).save(tmp_path / "fit.nc"))
    fit.add_groups()
    tree, prior = fit.idata, stats.lognorm(0.5, scale=np.exp(4))
    assert stats.kstest(tree["prior/width_real"].values.ravel(), prior.cdf).pvalue > 1e-3
    expected = prior.logpdf(tree["posterior/width_real"])
    np.testing.assert_allclose(tree["log_prior/width_real"], expected, rtol=1e-5)
    noise = tree["posterior_predictive/data"].values[1, 7] @ [1, 1j] - scan.measure(
        fit.draws()[1, 7]
    )
    assert not noise[~scan.measured].any()
    assert noise[scan.measured].real.var() == pytest.approx(fit.scan.noise_variance, rel=0.25)
    again = ss.load(fit.save(tmp_path / "fit.nc", overwrite=True))
    xr.testing.assert_identical(again.idata, tree)
    assert_arviz_runs(again.idata)


def test_with_thinned_images_the_warning_says_how_to_get_the_sensitivity(head):
    fit = ss.fit(head, image_memory=2 * 30 * 32 * 32 * 8, **SHORT)
    with pytest.warns(UserWarning, match="Only some draws"):
        fit.add_groups()
    table = arviz_stats.psense_summary(fit.idata.sel(draw=fit.idata["log_likelihood"]["draw"]))
    assert np.isfinite(table["likelihood"]).all()


def heavy_tails(problem):
    """Its likelihood depends on "white", which no result keeps."""
    level = numpyro.sample("level", dist.LogNormal(0, 0.3))
    spread = numpyro.sample("spread", dist.LogNormal(numpyro.deterministic("log", -level), 0.1))
    image = level * numpyro.sample("white", dist.Normal().expand(problem.shape))
    numpyro.deterministic("image", image)
    noise = dist.Laplace(problem.operator.forward(image), spread).mask(problem.operator.measured)
    numpyro.sample("samples", noise.to_event(2), obs=problem.data)


def test_a_functions_own_likelihood_and_prior_survive_a_save(tmp_path):
    fit = ss.load(ss.fit(SCAN, heavy_tails, **SHORT).save(tmp_path / "fit.nc"))
    fit.add_groups()
    tree, unit = fit.idata, SCAN.problem().scale
    level, spread = tree["posterior/level"].values, tree["posterior/spread"].values
    noise = stats.laplace(fit.draws()[..., SCAN.mask], unit * spread[..., None])
    expected = noise.logpdf(SCAN.data[SCAN.mask])
    np.testing.assert_allclose(tree["log_likelihood/data"], expected, rtol=1e-4)
    (replicates,) = tree["posterior_predictive"].data_vars.values()
    assert (
        stats.kstest(noise.cdf(replicates.values[..., SCAN.mask]).ravel(), "uniform").pvalue > 1e-3
    )
    expected = stats.lognorm(0.1, scale=np.exp(-level)).logpdf(spread)
    np.testing.assert_allclose(tree["log_prior/spread"], expected, rtol=1e-5, atol=1e-5)
    assert (np.log(tree["prior/spread"]) + tree["prior/level"]).std() == pytest.approx(0.1, rel=0.3)
    assert_arviz_runs(tree)


def two_sites(operator, data):
    image = numpyro.sample("image", dist.Normal().expand(data.shape))
    numpyro.sample("samples", dist.StudentT(3, image).mask(operator.mask), obs=data)
    numpyro.sample("total", dist.Normal(image.sum()), obs=1.0)


def test_other_sites_are_a_unit_a_term_and_are_thinned_and_extended_with_the_images():
    options = SHORT | {"num_samples": 9, "image_memory": 2 * 6 * 16 * 4}
    fit = ss.fit(SCAN, Custom(two_sites), **options).extend(11, progress=False)
    stored = fit.idata["log_likelihood/data"]
    assert 0 < stored.sizes["draw"] < 20 and stored.sizes["unit"] == SCAN.mask.sum() + 1
    images = fit.idata["image_draws/image"].sel(draw=stored["draw"]).values / SCAN.rms
    samples = stats.t(3).logpdf(SCAN.data / SCAN.rms - images)[..., SCAN.mask]
    np.testing.assert_allclose(stored[..., :-1], samples, rtol=1e-4)
    np.testing.assert_allclose(stored[..., -1], stats.norm(1).logpdf(images.sum((2, 3))), rtol=1e-4)
    with pytest.warns(UserWarning, match="no group 'prior'"):
        fit.add_groups()
    assert set(fit.idata["posterior_predictive"].data_vars) == {"data", "site_total"}


def test_gaussian_sites_split_into_terms_that_sum_to_their_density(head):
    problem = head.problem()
    image = np.random.default_rng(0).normal(size=problem.shape)
    for fn in (
        Measurements(problem.operator, image, 0.3),
        NoisySamples(image[0] + 1j * image[1], 0.3, head.measured),
    ):
        terms = log_terms(fn, problem.data)
        assert terms.shape == head.data.shape
        assert float(terms.sum()) == pytest.approx(float(fn.log_prob(problem.data)), rel=1e-4)


@pytest.mark.parametrize("change", [None, "operator", "image", "data"])
def test_only_the_scans_own_measurements_get_the_scans_likelihood(change):
    problem = SCAN.problem()

    def model():
        image = numpyro.sample("image", dist.Normal().expand(problem.shape))
        operator = (
            problem.operator @ (lambda x: 2 * x) if change == "operator" else problem.operator
        )
        samples = Measurements(operator, 2 * image if change == "image" else image, 1.0)
        numpyro.sample("y", samples, obs=2 * problem.data if change == "data" else problem.data)

    sites = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()
    assert has_scans_likelihood(sites, problem) == (change is None)


def test_a_point_estimate_has_no_groups():
    with pytest.raises(ss.InputError, match="method='mcmc'"):
        ss.load(Path(__file__).parents[1] / "released" / "format-1-map.nc").add_groups()
