"""The verdict's three parts, and the answers where the signal is zero.

Most results here are one fit's tree with its data or its draws replaced, which needs no new fit.
"""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from helpers import complex_normal

import sparsescan as ss
from sparsescan.diagnostics.brightness import may_be_zero
from sparsescan.diagnostics.misfit import misfit_table
from sparsescan.diagnostics.regions import summarise_region
from sparsescan.results.chains import image_draws_group
from sparsescan.results.descriptions import scan_groups
from sparsescan.results.tree import variable
from sparsescan.scans.rf import envelope


def with_groups(fit, groups):
    tree = fit.idata.copy()
    for name, group in groups.items():
        tree[name] = xr.DataTree(group)
    return ss.Fit(tree)


def test_a_diagnosis_made_as_released_counts_its_problems_as_convergence():
    assert ss.Diagnosis([], ["a note"], {}).converged
    failed = ss.Diagnosis(["R-hat"], [], {})
    assert not failed.ok and not failed.converged


def test_a_clean_fit_passes_all_three_parts(head_fit):
    diagnosis = head_fit.diagnose()
    assert diagnosis.ok and diagnosis.converged and diagnosis.repaired_mask is None
    assert repr(diagnosis).count(": passed") == diagnosis._repr_html_().count(": passed") == 3
    assert not head_fit.predictive_check()["flagged"].any()


def test_bad_data_fail_a_converged_fit_before_and_after_saving(head_fit, tmp_path):
    data, row = head_fit.scan.data.copy(), np.flatnonzero(head_fit.scan.mask)[1]
    data[row, 3] += np.abs(data).max()
    fit = with_groups(head_fit, scan_groups(replace(head_fit.scan, data=data)))
    diagnosis = fit.diagnose()
    assert diagnosis.converged and not diagnosis.ok
    assert diagnosis.problems == diagnosis.data_problems + diagnosis.model_problems
    assert "spike" in diagnosis.data_problems[0] and "repaired_mask" in diagnosis.data_problems[0]
    assert f"data[{row}, 3]" in diagnosis.model_problems[0]
    assert fit.predictive_check().loc["largest", "flagged"]
    loaded = ss.load(fit.save(tmp_path / "fit.nc")).diagnose()
    assert loaded == diagnosis
    np.testing.assert_array_equal(loaded.repaired_mask, diagnosis.repaired_mask)


def test_an_image_that_misses_clean_data_fails_only_the_model_fit(head_fit):
    summary = head_fit.idata["image_summary"].to_dataset()
    fit = with_groups(head_fit, {"image_summary": summary.assign(mmse=0.8 * summary["mmse"])})
    diagnosis = fit.diagnose()
    assert diagnosis.converged and not diagnosis.data_problems and diagnosis.model_problems
    assert fit.predictive_check().loc["mean square", "misfit"] == pytest.approx(0.2, abs=0.03)


def made_up(scan, draws, **constants):
    """A result with these image draws, whose estimate is their mean."""
    groups = scan_groups(scan) | {
        "image_draws": image_draws_group(draws[None], range(len(draws))),
        "image_summary": xr.Dataset({"map": variable("image", draws.mean(axis=0))}),
        "constant_data": xr.Dataset(constants),
    }
    tree = xr.DataTree.from_dict(groups)
    tree.attrs["has_noise_likelihood"] = 1
    return tree


@pytest.mark.parametrize(("size", "is_misfit"), [(1, False), (6, True)])
def test_a_tail_counts_only_if_it_stands_above_the_noise(size, is_misfit):
    rng = np.random.default_rng(0)
    scan = ss.RFSamples(5 * rng.normal(size=(32, 32)))
    # Most samples are fitted exactly, and the rest are left with noise of this size.
    residuals = size * rng.normal(size=(32, 32)) * (rng.random((32, 32)) < 0.1)
    tree = made_up(scan, (scan.data - residuals)[None], noise_variance=1.0)
    assert misfit_table(tree, scan).loc["kurtosis", "flagged"] == is_misfit


@pytest.mark.parametrize(("size", "is_misfit"), [(0.9, False), (1.3, True)])
def test_with_no_samples_to_spare_likeness_below_the_noise_is_no_misfit(size, is_misfit):
    rng = np.random.default_rng(0)
    scan, steps = ss.RFSamples(5 * rng.normal(size=(32, 32))), rng.normal(size=(32, 33))
    residuals = size * (steps[:, 1:] + steps[:, :-1]) / np.sqrt(2)
    tree = made_up(scan, (scan.data - residuals)[None], noise_variance=1.0)
    assert misfit_table(tree, scan)["flagged"].tolist() == [False, False, False, is_misfit]


def test_a_region_without_echoes_holds_zero_though_its_image_has_noise():
    rng = np.random.default_rng(0)
    echoes = np.repeat([0, 1, 20], 16) * rng.normal(size=(64, 48))
    scan = ss.RFSamples(echoes + rng.normal(size=(64, 48)))
    draws = scan.data + 0.01 * rng.normal(size=(100, 64, 48))
    tree = made_up(scan, draws, noise_variance=1e-4, background_variance=1.0)
    empty, faint, bright = (
        summarise_region(tree, scan, np.s_[:, n : n + 16], 0.9) for n in (0, 16, 32)
    )
    assert empty.low == 0 and empty.mean < 0.25 * empty.high
    assert faint.mean == pytest.approx(envelope(echoes)[:, 16:32].mean(), rel=0.1) and faint.low > 0
    assert bright.mean == pytest.approx(envelope(scan.data)[:, 32:].mean(), rel=1e-3)


def test_a_region_of_one_image_gives_a_series_its_time_course():
    rng, levels = np.random.default_rng(0), np.array([1.0, 3.0, 2.0])
    scan = ss.Series([ss.scans.simulate_head(16)] * 3)
    draws = levels[:, None, None] * (np.arange(16) < 8) + 0.01 * complex_normal(
        rng, (50, 3, 16, 16)
    )
    tree = made_up(scan, draws)
    for region in (np.s_[4:9, :8], np.broadcast_to(np.arange(16) < 8, (16, 16))):
        course = summarise_region(tree, scan, region, 0.9)
        np.testing.assert_allclose([course.low, course.mean, course.high], [levels] * 3, atol=0.01)
    assert summarise_region(tree, scan, np.s_[1, :, :8], 0.9).mean == pytest.approx(3, abs=0.01)


def test_a_map_fit_is_checked(head):
    stated = ss.KSpace(head.data, head.mask, noise_covariance=1.0)
    with pytest.warns(ss.ReliabilityWarning, match="noise level.*too high"):
        fit = ss.fit(stated, method="map", progress=False)
    assert fit.diagnose().data_problems
    assert fit.predictive_check().loc["mean square", "observed"] < 0.5


@pytest.mark.parametrize("truth", [0, 1, 3, 30])
def test_zero_is_in_the_credible_region_as_often_as_it_should_be(truth):
    rng = np.random.default_rng(0)
    # Exact posteriors of a flat prior, ten times wider one way than the other.
    noise = rng.normal(size=(201, 2000, 2)) @ [1, 0.1j] * np.exp(0.7j)
    draws = truth * np.exp(0.7j) + noise[0] + noise[1:]
    expected = {0: 0.9, 1: 0.78, 3: 0.15, 30: 0}[truth]  # non-central χ² with two degrees
    assert may_be_zero(draws, 0.9).mean() == pytest.approx(expected, abs=0.03)


def test_regions_are_unbiased_from_empty_to_bright(head_fit):
    rng, level = np.random.default_rng(0), np.repeat([0, 0, 0.1, 1.0], 8)[:, None]
    truth = level * np.exp(0.1j * np.arange(32))
    noise = 0.1 * complex_normal(rng, (101, 32, 32))
    draws = (truth + noise[0] + noise[1:])[None].astype(np.complex64)
    fit = with_groups(
        head_fit, {"posterior": xr.Dataset(), "image_draws": image_draws_group(draws, range(100))}
    )
    assert np.abs(draws[..., :8, :]).mean() > 0.15
    for rows in (np.s_[:8], np.s_[16:22], np.s_[24:]):
        region = fit.region((rows, slice(None)))
        assert region.mean == pytest.approx(level[rows].mean(), abs=0.025)
    assert fit.region(np.s_[:8, :]).low == 0 < fit.region(np.s_[16:22, :]).low
    low, _ = fit.interval(0.9)
    assert np.mean(low[:16] == 0) == pytest.approx(0.9, abs=0.05) and low[24:].min() > 0.4
