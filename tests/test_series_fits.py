"""A series from its fit to its file: jointly, and frame by frame."""

import numpy as np
import pytest
import xarray as xr
from helpers import complex_normal

import sparsescan as ss
from sparsescan import _pipeline
from sparsescan.linalg.fourier import to_kspace

SIZE, FRAMES = 32, 4
SPOT = np.hypot(*(np.indices((SIZE, SIZE)).T - (18, 13)).T) <= 3


@pytest.fixture(scope="module")
def truth():
    """The simulated head, with a spot that is there in one frame only."""
    images = ss.scans.simulate_dynamic_head(SIZE, FRAMES, noise=0).direct_image()
    images[2] += 0.3 * SPOT * np.exp(1j * np.angle(images[2]))
    return images


@pytest.fixture(scope="module")
def series(truth):
    noisy = to_kspace(truth) + 0.015 * complex_normal(np.random.default_rng(0), truth.shape)
    return ss.Series(map(ss.KSpace, noisy)).undersample(0.5)


@pytest.fixture(scope="module")
def joint(series):
    return ss.fit(series, progress=False)


def test_the_frames_are_found_alike_and_help_each_other(series, joint):
    posterior = joint.idata["posterior"]
    assert (posterior["change_real"] < posterior["width_real"]).all()
    assert joint.mmse.shape == joint.predict().shape == (FRAMES, SIZE, SIZE)
    assert joint.idata["image_summary/sd"].dims == ("frame", "row", "column")
    assert joint.error() < ss.fit(series[0], progress=False).error()


def test_a_change_in_one_frame_is_not_smeared_over_the_others(truth, joint):
    def course(images):
        return np.abs(images[:, SPOT]).mean(axis=1)

    found = joint.derive(course).mean(("chain", "draw")).values
    # Frames that were smeared into one would each get a quarter of it. The prior blurs the spot's
    # edge, so the change is not all there, as the manual says.
    gained = (found - course(truth)) / 0.3 + (np.arange(FRAMES) == 2)
    assert gained[2] > 3 / 4
    assert np.abs(np.delete(gained, 2)).max() < 1 / 12


def test_it_is_saved_loaded_and_extended(joint, tmp_path):
    loaded = ss.load(joint.save(tmp_path / "series.nc"))
    xr.testing.assert_identical(loaded.idata, joint.idata)
    for found, frame in zip(loaded.scan, joint.scan, strict=True):
        np.testing.assert_array_equal(found.mask, frame.mask)
        np.testing.assert_array_equal(found.truth, frame.truth)
    longer = loaded.extend(4, progress=False)
    np.testing.assert_allclose(longer.draws()[:, :-4], joint.draws(), atol=1e-5)


def test_the_prior_gives_a_series_with_the_same_masks(series):
    model = ss.models.TotalVariation(0.1, 0.1, change_real=0.02, change_imag=0.02)
    simulated, image = model.simulate(series)
    np.testing.assert_array_equal(simulated.measured, series.measured)
    # Under one potential, a component's steps are in proportion to its width.
    site = series.problem()._to_site(image)
    mean, change = np.diff([site.sum(axis=1) / 2, (site[:, 0] - site[:, 1]) / 2**0.5])
    least = 0.4 * np.sqrt(np.mean([frame.noise_variance for frame in series]))
    assert change.std() / mean.std() == pytest.approx((least + 0.02 / 2) / 0.1, rel=4 / SIZE)


def test_a_series_past_the_limit_is_refused_with_the_way_out(series, monkeypatch):
    monkeypatch.setattr(_pipeline, "_MOST_SERIES_PIXELS", 3 * SIZE**2)
    with pytest.raises(ss.InputError, match=r"too large.*series\[:3\]"):
        ss.fit(series)


def test_settings_for_a_series_are_refused_elsewhere(head):
    with pytest.raises(ss.InputError, match="for a Series"):
        ss.fit(head, ss.models.Lorentzian(change_real=1.0))
    with pytest.raises(ss.InputError, match="for a Series"):
        ss.fit(ss.scans.simulate_vessel(32, 8), ss.models.Speckle(frame_correlation=0.5))


def test_a_model_with_no_joint_form_fits_each_frame_and_says_so(series, tmp_path):
    fit = ss.fit(series[:2], "roughness", progress=False, checkpoint=tmp_path / "run")
    assert len(list(tmp_path.iterdir())) == 2
    fit = ss.load(fit.save(tmp_path / "fit.nc"))
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    alone = ss.fit(series[1], "roughness", progress=False, seed=1)
    np.testing.assert_array_equal(fit.mmse[1], alone.mmse)
    assert any("each frame was fitted alone" in note for note in fit.diagnose().notes)
    assert fit.summary().loc["beta_real[1]", "mean"] == alone.summary().loc["beta_real", "mean"]
    assert fit.predictive_interval()[0].shape == fit.draws().shape[2:] == (2, SIZE, SIZE)
    assert fit.idata["log_likelihood"].sizes["unit"] == 2 * series[0].mask.sum()
    assert fit.extend(5, progress=False).draws().shape[1] > fit.draws().shape[1]
    with pytest.warns(ss.ReliabilityWarning, match="Frame 1: The effective sample size"):
        short = ss.fit(series[:2], "roughness", progress=False, num_samples=8)
    assert not short.diagnose().converged


def test_a_comparison_prefers_the_joint_model(series):
    with pytest.warns(ss.ReliabilityWarning):
        table = ss.compare(
            series, ["roughness", "lorentzian-patches"], folds=2, num_samples=20, progress=False
        )
    assert table.index[0] == "lorentzian-patches"
    assert table["elpd_diff"].iloc[1] > 2 * table["dse"].iloc[1]
