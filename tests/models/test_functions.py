"""A plain function of the scan's problem gets all that a built-in model gets."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import assert_mean_matches, standard_error
from problems import scan_of

import sparsescan as ss
from sparsescan.models import FilterField, Measurements, filters, potentials
from sparsescan.models.digests import digest

SHORT = pytest.mark.filterwarnings("ignore:Do not rely:sparsescan.ReliabilityWarning")


def total_variation(problem):
    width = numpyro.sample("width", dist.LogNormal(-3, 2))
    prior = FilterField(problem.shape, filters.gradient(), potentials.Laplace(), width)
    image = numpyro.sample("image", prior)
    samples = Measurements(problem.operator, image, problem.noise_variance)
    numpyro.sample("samples", samples, obs=problem.data)
    return image


def zero_filled_error(scan):
    return ss.metrics.nrmse(scan.scored(scan.direct_image()), scan.scored(scan.truth))


@pytest.fixture(scope="module")
def fit(head):
    return ss.fit(head, total_variation, progress=False)


def test_it_is_sampled_exactly_saved_and_reported(head, fit, tmp_path):
    assert fit.diagnose().ok
    assert "(gibbs)" in repr(fit)
    assert fit.error() < 0.85 * zero_filled_error(head)
    noise = float(fit.idata["constant_data/noise_variance"])
    assert noise == pytest.approx(fit.scan.noise_variance)
    loaded = ss.load(fit.save(tmp_path / "fit.nc"))
    np.testing.assert_array_equal(loaded.mmse, fit.mmse)
    page = loaded.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("width ~ LogNormal(loc=-3, scale=2)", "φ = √s"))


def test_its_map_fit_is_the_mode_at_nearly_the_same_width(head, fit):
    point = ss.fit(head, total_variation, method="map")
    assert ss.metrics.nrmse(point.map, fit.map) < 0.02


@SHORT
def test_its_chains_start_apart_and_it_can_be_compared(head):
    first = ss.fit(head, total_variation, num_warmup=0, num_samples=1, progress=False)
    assert np.ptp(first.draws()[:, 0].real, axis=0).min() > 0
    with pytest.warns(ss.ReliabilityWarning):
        table = ss.compare(head, [total_variation], folds=2, num_samples=8, progress=False)
    assert table.index.tolist() == ["total_variation"]


def test_it_runs_unchanged_on_a_spiral():
    truth = ss.scans.simulate_head(24, noise=0).direct_image()
    path = ss.scans.spiral_trajectory(24, shots=4, samples=400, share=0.7)
    blank = ss.NonCartesianKSpace(np.ones(path.shape[:-1]), path, truth.shape)
    data = blank.predict(truth) + blank.draw_noise(np.random.default_rng(0), 0.02**2)
    scan = ss.NonCartesianKSpace(data, path, truth.shape, truth=truth)
    problem = scan.problem()
    assert problem.noise_variance * problem.scale**2 == pytest.approx(0.02**2, rel=0.4)
    fit = ss.fit(scan, total_variation, progress=False)
    assert fit.diagnose().converged
    assert fit.error() < 0.7 * zero_filled_error(scan)


def test_an_iq_scans_noise_is_recorded_under_its_usual_name_and_meaning():
    def model(problem):
        sd = numpyro.sample("sd", dist.LogNormal(-1, 0.2))
        spare = numpyro.sample("spare", dist.Gamma(3.0, 2.0))
        numpyro.deterministic("twice", 2 * spare)
        prior = FilterField(problem.shape, filters.dct(2), potentials.Laplace(), 0.3)
        image = numpyro.sample("image", prior)
        numpyro.sample("samples", Measurements(problem.operator, image, sd**2), obs=problem.data)

    scan = scan_of("iq")
    drawn = ss.fit(scan, model, num_samples=500, progress=False).idata["posterior"]
    np.testing.assert_allclose(drawn["noise_variance"], 2 * (scan.rms * drawn["sd"]) ** 2)
    assert_mean_matches(drawn["twice"].values, 3)


@SHORT
def test_anything_more_on_the_image_gets_nuts_and_the_density_that_it_states():
    def pulled(problem, strength):
        prior = FilterField(problem.shape, filters.gradient(), potentials.Gaussian(), 1.0)
        image = numpyro.sample("image", prior)
        numpyro.factor("pull", -strength * jnp.sum(image**2) / 2)
        numpyro.sample("samples", Measurements(problem.operator, image, 0.2), obs=problem.data)

    def ridged(problem):
        taps = np.concatenate([filters.gradient(), np.full((1, 1, 2, 2), 2.0) * np.diag([1, 0])], 1)
        image = numpyro.sample(
            "image", FilterField(problem.shape, taps, potentials.Gaussian(), 1.0)
        )
        numpyro.sample("samples", Measurements(problem.operator, image, 0.2), obs=problem.data)

    scan, model = scan_of("rf"), partial(pulled, strength=4.0)
    nuts, exact = (ss.fit(scan, one, num_samples=600, progress=False) for one in (model, ridged))
    assert any(
        "NUTS" in note and "'pull' depends on the image" in note for note in nuts.diagnose().notes
    )
    expected = np.stack([exact.draws(), exact.draws() ** 2], axis=-1)
    found = np.stack([nuts.draws(), nuts.draws() ** 2], axis=-1)
    assert_mean_matches(found, expected.mean(axis=(0, 1)), standard_error(expected))
    np.testing.assert_allclose(nuts.map, exact.map, atol=0.01)
    with pytest.raises(ss.InputError, match="kernel='gibbs' cannot"):
        ss.fit(scan, model, kernel="gibbs")
    assert (
        digest(model)
        == digest(partial(pulled, strength=4.0))
        != digest(partial(pulled, strength=5.0))
    )


def test_a_value_that_a_function_reads_from_outside_is_never_stale():
    def model(problem):
        field = FilterField(problem.shape, filters.dct(2), potentials.Gaussian(), width)
        image = numpyro.sample("image", field)
        numpyro.sample("samples", Measurements(problem.operator, image, 1.0), obs=problem.data)

    spreads = []
    for width in (1.0, 0.05):  # noqa: B007
        spreads.append(ss.fit(scan_of("rf"), model, method="map").map.std())
    assert spreads[1] < spreads[0] / 10


@SHORT
def test_a_subclass_is_sampled_under_its_own_prior(head):
    class Flat(ss.models.Lorentzian):
        def _field(self):
            return 1e4 * filters.gradient(), potentials.Gaussian()

    fit = ss.fit(head, Flat(0.1, 0.1), num_warmup=5, num_samples=8, progress=False)
    assert np.abs(fit.mmse).std() < 0.02 * np.abs(head.truth).std()


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda problem: numpyro.sample("x", dist.Normal()), 'site "image"'),
        (lambda p: numpyro.sample("image", dist.Bernoulli(0.5).expand(p.shape)), "discrete"),
        (lambda p: Measurements(p.operator, jnp.zeros((2, 3, 3)), 1.0), "problem.shape"),
        (lambda operator, data: None, "one argument"),
    ],
)
def test_a_bad_function_names_its_cause(head, model, cause):
    with pytest.raises(ss.InputError, match=cause):
        ss.fit(head, model)


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (ss.models.Lorentzian(noise_variance=1e-4), "rows"),
        (ss.models.Roughness(noise_variance=1e-4), "fmri"),
        (ss.models.Speckle(noise_variance=1e-4), "iq"),
        (ss.models.SparseBayes(noise_variance=1e-4), "projections"),
        (ss.models.BernoulliGaussian(noise_variance=1e-4), "rf"),
        (ss.models.LorentzianColumns(), None),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
@pytest.mark.filterwarnings("ignore::sparsescan.ReliabilityWarning")  # a draw may look like no scan
def test_a_simulated_scan_is_its_image_plus_the_noise(model, kind, head):
    scan = scan_of(kind) if kind else head
    (like, image), again, other = (model.simulate(scan, seed=seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(like.measured, scan.measured)
    np.testing.assert_array_equal(again[0].data, like.data)
    assert not np.allclose(other[1], image)
    power = np.abs(like.data - like.measure(image))[like.measured] ** 2
    expected = np.mean(like.noise_power(1e-4)) * model.has_noise_likelihood
    assert power.mean() == pytest.approx(expected, rel=4.5 * np.sqrt(2 / power.size))


def test_the_equations_show_the_priors_that_are_sampled(head):
    model = ss.models.Roughness(dist.Gamma(2.0, 3.0), noise_variance=0.5)
    bound = model.bind(head)
    lines, prior = model.describe(bound), bound.model.settings["beta_imag"]
    assert "β₁ ~ Gamma(concentration=2, rate=3), given" in lines
    assert f"β₂ ~ LogNormal(loc={float(prior.loc):.4g}, scale=3)" in lines
