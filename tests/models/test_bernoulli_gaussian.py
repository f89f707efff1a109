import enumeration
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import assert_mean_matches, complex_normal

import sparsescan as ss
from sparsescan.inference.base import Settings
from sparsescan.inference.engines.bernoulli_gaussian import BernoulliGaussianEngine
from sparsescan.models import BernoulliGaussian


def test_a_fit_of_iq_matches_enumeration_in_the_inputs_units():
    rng = np.random.default_rng(0)
    data, mask = 100 * complex_normal(rng, (2, 3)), np.array([[1, 0, 1], [1, 1, 0]], bool)
    model = BernoulliGaussian(0.2, -0.3, slab_variance=4e4, noise_variance=5e3)
    fit = ss.fit(ss.RFSamples(data, mask), model, num_samples=1000, progress=False)
    supports, probabilities, mean, square = enumeration.posterior(data, mask, 0.2, -0.3, 4e4, 5e3)
    draws = fit.idata["image_draws/image"].values @ [1, 1j]
    assert_mean_matches(np.abs(draws) ** 2, square.reshape(2, 3))
    assert_mean_matches(
        fit.idata["posterior/support_size"].values, probabilities @ supports.sum((1, 2))
    )
    assert np.abs(fit.mmse - mean.reshape(2, 3)).max() < 4.5 * fit.sd.max() / np.sqrt(2000)
    included = np.fft.fftshift(np.tensordot(probabilities, supports, 1))
    np.testing.assert_allclose(fit.inclusion_probability, included, atol=4.5 * 0.5 / np.sqrt(2000))
    best = np.fft.fftshift(supports[probabilities.argmax()])
    np.testing.assert_array_equal(fit.idata["model_maps/map_support"], best)


@pytest.fixture(scope="module")
def sparse():
    """Three waves in a 12×12 image, and half of its samples."""
    rng = np.random.default_rng(1)
    spectrum = np.zeros((12, 12), complex)
    spectrum[[2, 3, 3], [1, 1, 9]] = 8 * np.exp(1j * rng.normal(size=3))
    rf = np.fft.ifft2(spectrum, norm="ortho").real + 0.03 * rng.normal(size=(12, 12))
    active = np.fft.fftshift(np.abs(np.fft.fft2(rf, norm="ortho")) > 1)
    return ss.RFSamples(rf, ss.scans.uniform_samples((12, 12), 0.5), truth=rf), active


@pytest.mark.proofs
def test_bg_finds_a_sparse_spectrum_and_its_weight(sparse, tmp_path):
    scan, active = sparse
    fit = ss.fit(scan, "bg", progress=False)
    assert fit.diagnose().problems == []
    np.testing.assert_array_equal(fit.inclusion_probability > 0.5, active)
    assert fit.diagnose().figures["indicators always on"] == 6
    assert fit.error() < 0.1
    assert fit.summary().loc["weight", "mean"] == pytest.approx(4 / 74, abs=0.02)
    assert fit.idata["sample_stats/n_steps"].median() > 1
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(
        text in page for text in ("Inclusion probability", "Spectrum", "indicators always off")
    )


def test_a_map_fit_finds_the_same_support(sparse):
    scan, active = sparse
    fit = ss.fit(scan, "bg", method="map")
    np.testing.assert_array_equal(fit.idata["model_maps/map_support"] > 0, active)
    assert fit.error() < 0.1


# The run is short on purpose.
@pytest.mark.filterwarnings("ignore:.*R-hat is above:sparsescan.errors.ReliabilityWarning")
def test_an_offset_and_a_dead_line_leave_the_echoes_as_they_were(sparse):
    scan, active = sparse
    line = scan.mask.sum(axis=0).argmax()
    moved = scan.truth + 10 * scan.truth.std()
    moved[:, line] = 0
    fit = ss.fit(ss.RFSamples(moved, scan.mask), "bg", num_samples=50, progress=False)
    assert (fit.inclusion_probability[active] > 0.9).all()
    assert np.linalg.norm(fit.mmse - moved) < 0.15 * np.linalg.norm(scan.truth)
    assert not fit.sd[:, line].any()
    assert not fit.interval()[1][:, line].any()


def test_chains_stuck_on_different_aliases_fail():
    # With every other line missing, a wave and its alias fit the data equally well.
    rf = np.cos(2 * np.pi * (np.arange(8)[:, None] / 4 + np.arange(8) / 8))
    scan = ss.RFSamples(rf, np.tile([True, False], (8, 4)))
    model = BernoulliGaussian(0.0, -30.0, slab_variance=16.0, noise_variance=1e-3)
    with pytest.warns(ss.ReliabilityWarning, match="disputed"):
        diagnosis = ss.fit(scan, model, num_chains=8, num_samples=30, progress=False).diagnose()
    assert diagnosis.figures["indicators disputed between chains"] == 4
    assert any("disputed" in problem for problem in diagnosis.problems)


def test_a_frame_converges_from_supports_of_very_different_sizes():
    scan = ss.scans.simulate_vessel(96, 48, scatterers=2000).undersample(0.4)
    model = BernoulliGaussian()
    with jax.enable_x64(True):
        plan = BernoulliGaussianEngine(model, scan, Settings(), model.bind(scan)).plan()
        sizes = [plan.start(i, np.random.default_rng(i))["support"].sum() for i in range(2)]
    assert max(sizes) > 3 * min(sizes)
    fit = ss.fit(scan, model, progress=False)
    assert "fft" in repr(fit)
    assert fit.diagnose().converged
    assert fit.error() < 0.4 * ss.metrics.nrmse(scan.data, scan.truth)


@pytest.mark.filterwarnings("ignore:Do not rely:sparsescan.ReliabilityWarning")  # a short run
@pytest.mark.proofs
def test_the_coupling_the_field_and_a_high_noise_are_recovered():
    truth = {"coupling": 0.25, "field": -0.3, "slab_variance": 40.0, "noise_variance": 2.0}
    rng = np.random.default_rng(0)
    like = ss.RFSamples(complex_normal(rng, (40, 40)), rng.random((40, 40)) < 0.9)
    scan, _ = BernoulliGaussian(**truth).simulate(like)
    model = BernoulliGaussian(dist.Uniform(0, 1), dist.Normal(0, 1))
    lengths = {"num_chains": 2, "num_warmup": 40, "num_samples": 80}
    table = ss.fit(scan, model, kernel="columns", progress=False, **lengths).summary()
    for name, value in truth.items():
        assert abs(table.loc[name, "mean"] - value) < 4 * table.loc[name, "sd"] < 1.5 * abs(value)


def test_bad_settings_name_their_cause():
    with pytest.raises(ValueError, match="coupling must not be negative"):
        BernoulliGaussian(coupling=-0.1)
    with pytest.raises(ValueError, match="prior of coupling must be continuous and on positive"):
        BernoulliGaussian(coupling=dist.Normal())
    with pytest.raises(ValueError, match="prior of field must be scalar"):
        BernoulliGaussian(field=dist.Normal(np.zeros(2)))
    with pytest.raises(ValueError, match="weight needs coupling=0"):
        BernoulliGaussian(weight=0.2)
    with pytest.raises(ValueError, match="too large"):
        ss.fit(ss.scans.simulate_vessel().undersample(0.3), "bg-mrf", kernel="collapsed")
