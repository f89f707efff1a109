import json
import os
import signal
import warnings

import arviz_stats
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr

import sparsescan as ss
from sparsescan.inference import runner
from sparsescan.inference.chain import Chain


def magnitudes(fit):
    parts = fit.idata["image_draws/image"].astype(float)
    return np.hypot(parts.sel(part="real", drop=True), parts.sel(part="imag", drop=True))


def short_fit(scan, **options):
    with warnings.catch_warnings(action="ignore", category=ss.ReliabilityWarning):
        return ss.fit(scan, **{"num_samples": 20, "progress": False} | options)


def test_image_summaries_are_those_of_arviz_on_the_same_draws(head_fit):
    corner = {"row": slice(10, 14), "column": slice(10, 14)}
    draws = head_fit.idata["image_draws"].to_dataset().isel(corner).astype(float)
    assert draws.sizes["draw"] == head_fit.idata["posterior"].sizes["draw"]
    table = arviz_stats.summary(draws, kind="stats", round_to="none")
    mean, sd = (table[column].to_numpy(float).reshape(4, 4, 2) for column in ("mean", "sd"))
    np.testing.assert_allclose(head_fit.mmse[10:14, 10:14], mean @ [1, 1j], rtol=1e-5)
    slack = 1 / (4 * draws.sizes["draw"])  # ArviZ divides by n, and not by n − 1
    np.testing.assert_allclose(head_fit.sd[10:14, 10:14], np.linalg.norm(sd, axis=-1), rtol=slack)
    bounds = arviz_stats.eti(magnitudes(head_fit), prob=0.8, method="weibull")
    found = np.stack(head_fit.interval(0.8), axis=-1)
    np.testing.assert_allclose(found, np.where(found == 0, 0, bounds), rtol=1e-5)


def test_the_summary_is_that_of_arviz_with_a_mode(head_fit):
    table, expected = head_fit.summary(), arviz_stats.summary(head_fit.idata, round_to="none")
    for column in ("mean", "sd", "r_hat", "ess_bulk"):
        np.testing.assert_allclose(
            table.loc[expected.index, column], expected[column].astype(float)
        )
    assert (np.abs(table["mode"] - table["mean"]) < table["sd"]).all()


def test_a_seed_fixes_the_result_whatever_the_number_of_threads(head, monkeypatch):
    monkeypatch.setattr(runner, "available_cores", lambda: 4)
    first = short_fit(head)
    monkeypatch.setattr(runner, "available_cores", lambda: 1)
    np.testing.assert_array_equal(short_fit(head).mmse, first.mmse)
    assert not np.array_equal(short_fit(head, seed=1).mmse, first.mmse)


def test_chains_start_apart(head):
    widths = short_fit(head, num_warmup=0, num_samples=1).idata["posterior/width_real"].values
    assert max(widths) > 1.5 * min(widths)


def test_a_second_scan_of_the_same_shape_compiles_nothing(head, head_fit, caplog):
    other = ss.scans.simulate_head(32, seed=5).undersample(0.6, seed=2)
    with jax.log_compiles():
        jax.jit(lambda value: value + 1)(0)
        assert "Compiling" in caplog.text
        caplog.clear()
        jax.config.update("jax_log_compiles", True)  # the context does not reach other threads
        try:
            short_fit(other)
        finally:
            jax.config.update("jax_log_compiles", False)
    assert "Compiling" not in caplog.text


def test_draws_are_thinned_under_the_cap_but_moments_use_them_all(head):
    cap = 4 * 6 * 32 * 32 * 8
    whole, capped = short_fit(head), short_fit(head, image_memory=cap)
    kept = capped.idata["image_draws/image"]
    assert kept.nbytes <= cap
    assert kept["draw"].values.tolist() == [0, 4, 8, 12, 16]
    xr.testing.assert_equal(kept, whole.idata["image_draws/image"].sel(draw=kept["draw"]))
    np.testing.assert_array_equal(capped.sd, whole.sd)


def test_a_tight_cap_changes_no_verdict_on_the_pixels(head, head_fit, tmp_path):
    cap, share = 4 * 6 * 32 * 32 * 8, "share of pixels with R-hat above 1.05"
    unfinished = short_fit(head, image_memory=cap)
    assert unfinished.diagnose().figures[share] == short_fit(head).diagnose().figures[share] > 0.01
    more = head_fit.idata["posterior"].sizes["draw"] - 20
    finished = ss.load(unfinished.save(tmp_path / "fit.nc")).extend(more, progress=False)
    assert (finished.idata["image_convergence/r_hat"] > 1.05).mean() > 0.1
    assert finished.diagnose().figures[share] == head_fit.diagnose().figures[share] < 0.01
    assert any("1024 random pixels" in note for note in finished.diagnose().notes)


def test_the_lengths_that_a_default_run_records_give_the_same_draws(head, head_fit):
    settings = json.loads(head_fit.idata.attrs["settings"])
    assert settings["num_samples"] == head_fit.idata["posterior"].sizes["draw"]
    np.testing.assert_array_equal(short_fit(head, **settings).mmse, head_fit.mmse)


def test_ctrl_c_returns_the_draws_so_far_and_the_run_can_be_finished(head, head_fit, monkeypatch):
    add_image, sent = Chain.add_image, []

    def interrupting(chain, *arguments):
        add_image(chain, *arguments)
        if len(chain.records) == 3 and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))

    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    monkeypatch.setattr(Chain, "add_image", interrupting)
    monkeypatch.setattr(runner, "_ROUND_SECONDS", 0)
    with pytest.warns(ss.ReliabilityWarning, match="cut short"):
        fit = ss.fit(head, progress=False)
    assert fit.cut_short
    assert 3 <= fit.idata["posterior"].sizes["draw"] < 100
    finished = fit.extend(progress=False)
    assert not finished.cut_short
    np.testing.assert_allclose(finished.mmse, head_fit.mmse, atol=1e-9)


@pytest.mark.filterwarnings("ignore:Do not rely:sparsescan.ReliabilityWarning")  # a short run
def test_ctrl_c_in_warm_up_says_that_the_draws_are_not_the_posterior(head, monkeypatch):
    class InterruptedBar(type(runner.progress_bar(False))):
        def update(self, _):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(runner, "progress_bar", lambda _, **options: InterruptedBar(disable=True))
        fit = short_fit(head)
    assert any("during warm-up" in problem for problem in fit.diagnose().problems)
    assert fit.extend(progress=False).idata["posterior"].sizes["draw"] == 20


@pytest.mark.filterwarnings("ignore:Do not rely:sparsescan.ReliabilityWarning")  # a short run
def test_a_saved_run_goes_on_as_if_never_stopped(head, tmp_path):
    short_fit(head, num_samples=8).save(tmp_path / "fit.nc")
    longer, direct = ss.load(tmp_path / "fit.nc").extend(12, progress=False), short_fit(head)
    for group in ("posterior", "sample_stats", "image_summary", "image_draws"):
        xr.testing.assert_allclose(
            longer.idata[group].to_dataset(), direct.idata[group].to_dataset()
        )


def test_a_saved_result_opens_whole(head_fit, tmp_path):
    path = head_fit.save(tmp_path / "a fit é.nc")
    loaded = ss.load(path)
    xr.testing.assert_identical(loaded.idata, head_fit.idata)
    assert loaded.model == head_fit.model
    np.testing.assert_array_equal(loaded.predictive_interval(), head_fit.predictive_interval())
    with xr.open_datatree(path) as plain:
        assert plain.attrs["sparsescan_format"] == 1
        assert "numpyro" in plain.attrs["versions"]
        assert "width_real" in arviz_stats.summary(plain).index


def test_a_prior_is_saved_with_the_model():
    from sparsescan.results.descriptions import describe_model, model_from_description

    model = ss.models.Lorentzian(width_real=dist.Gamma(2.0, 3.0), noise_variance=0.5)
    again = model_from_description(describe_model(model))
    assert (again.width_real.concentration, again.width_real.rate, again.noise_variance) == (
        2,
        3,
        0.5,
    )
    wrapped = ss.models.Lorentzian(width_real=dist.TruncatedNormal(low=0.0))
    assert model_from_description(describe_model(wrapped)) is None


def test_an_existing_file_is_not_replaced_unasked(head_fit, tmp_path):
    path = tmp_path / "fit.nc"
    path.write_text("earlier")
    with pytest.raises(ValueError, match="exists already"):
        head_fit.save(path)
    assert path.read_text() == "earlier"


def test_files_that_are_not_results_are_refused(tmp_path):
    (tmp_path / "text.nc").write_text("hello")
    xr.Dataset().to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    xr.Dataset(attrs={"sparsescan_format": 99}).to_netcdf(tmp_path / "new.nc", engine="h5netcdf")
    causes = {
        "text": "not a netCDF",
        "other": "no format version",
        "new": "upgrade",
        "no": "no such",
    }
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            ss.load(tmp_path / f"{name}.nc")


def test_the_progress_bar_and_the_notebook_view(head, head_fit, capsys):
    short_fit(head, num_warmup=150, progress=True)
    log = capsys.readouterr().err
    assert log.splitlines()[-1].startswith("sampling: 170/170")
    assert "\r" not in log
    assert all(word in head_fit._repr_html_() for word in ("no problem", "width_real", "r_hat"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "lorenzian"}, "unknown model"),
        ({"model": "speckle"}, "fits RFSamples or RFProjections scans"),
        ({"method": "vi"}, "method must be"),
        ({"num_samples": 0}, "num_samples must be"),
        ({"kernel": "fft"}, "no kernel"),
    ],
)
def test_bad_settings_name_their_cause(head, options, cause):
    with pytest.raises(ValueError, match=cause):
        ss.fit(head, **options)


def test_region_questions_use_joint_draws(head_fit):
    first, second = np.s_[12:16, 12:16], np.s_[12:16, 13:17]
    sizes = magnitudes(head_fit).values.reshape(-1, 32, 32)
    means = [sizes[:, *region].mean(axis=(1, 2)) for region in (first, second)]
    with pytest.raises(ValueError, match="ranges or pixels"):
        head_fit.region(((12, 16), (12, 16)))
    summary = head_fit.region(first)
    assert (summary.mean, summary.sd) == pytest.approx(
        (means[0].mean(), means[0].std(ddof=1)), rel=1e-4
    )
    assert np.mean((summary.low < means[0]) & (means[0] < summary.high)) == pytest.approx(
        0.9, abs=0.002
    )
    assert head_fit.probability_brighter(first, second) == pytest.approx(
        np.mean(means[0] > means[1]), abs=1e-3
    )
    with pytest.raises(ValueError, match="empty"):
        head_fit.region(np.zeros((32, 32), bool))


def test_arviz_loo_runs_on_the_likelihood_of_each_row(head, head_fit):
    stored = head_fit.idata["log_likelihood/data"]
    assert stored["unit"].values.tolist() == np.flatnonzero(head.mask).tolist()
    image = head_fit.idata["image_draws/image"].values[1, 7] @ [1, 1j]
    residual = (head.data - head.predict(image))[head.mask]
    noise = dist.Normal(0, np.sqrt(head_fit.scan.noise_variance))
    expected = (noise.log_prob(residual.real) + noise.log_prob(residual.imag)).sum(axis=1)
    np.testing.assert_allclose(stored[1, 7], expected, rtol=1e-4)
    with pytest.warns(UserWarning, match="Pareto"):
        assert np.isfinite(arviz_stats.loo(head_fit.idata).elpd)
