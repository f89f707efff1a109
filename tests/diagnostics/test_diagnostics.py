import arviz_stats
import numpy as np
import pytest
import scipy.signal
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sparsescan as ss
from sparsescan.diagnostics.convergence import convergence_maps
from sparsescan.diagnostics.draws import equal_tails


@given(
    chains=st.integers(2, 4),
    length=st.integers(4, 120),
    memory=st.floats(-0.8, 0.95),
    ties=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_convergence_maps_agree_with_arviz(chains, length, memory, ties, seed):
    rng = np.random.default_rng(seed)
    draws = scipy.signal.lfilter([1], [1, -memory], rng.standard_t(5, (chains, length, 6)), axis=1)
    draws = np.round(4 * draws) if ties else draws + 0.3 * rng.normal(size=(chains, 1, 6))
    labelled = xr.Dataset({"x": (("chain", "draw", "pixel"), draws)})
    expected = {
        "r_hat": arviz_stats.rhat(labelled),
        "ess_bulk": arviz_stats.ess(labelled, method="bulk"),
        "ess_tail": arviz_stats.ess(labelled, method="tail", prob=(0.05, 0.95)),
        "mcse_mean": arviz_stats.mcse(labelled),
    }
    for name, found in convergence_maps(draws).items():
        np.testing.assert_allclose(found, expected[name]["x"], rtol=1e-3, err_msg=name)


def test_intervals_from_few_draws_hold_their_share():
    values = np.random.default_rng(0).normal(size=(20, 20_000))
    low, high = equal_tails(values[1:], 0.9)
    assert np.mean((low < values[0]) & (values[0] < high)) == pytest.approx(0.9, abs=0.01)
    with pytest.warns(ss.ReliabilityWarning, match="too narrow"):
        equal_tails(values[:10], 0.9)


def test_a_dozen_draws_fail(head):
    with pytest.warns(ss.ReliabilityWarning, match="effective sample size"):
        diagnosis = ss.fit(head, num_samples=12, progress=False).diagnose()
    assert not diagnosis.ok
    assert all("fit.extend()" in problem for problem in diagnosis.problems)


@pytest.mark.filterwarnings("ignore:Do not rely:sparsescan.ReliabilityWarning")  # as it should
def test_one_chain_fails(head):
    problems = ss.fit(head, num_chains=1, progress=False).diagnose().problems
    assert any("One chain" in problem for problem in problems)


@pytest.mark.parametrize(
    ("variable", "damage", "cause"),
    [
        ("posterior/width_real", lambda values: values.__setitem__(0, 2 * values[0]), "disagree"),
        ("sample_stats/diverging", lambda values: values.__setitem__((0, 0), True), "diverged"),
        ("image_convergence/r_hat", lambda values: values.__setitem__(0, 1.2), "of the pixels"),
        ("image_summary/mmse", lambda values: values.__setitem__(0, np.nan), "NaN"),
    ],
)
def test_each_kind_of_failure_is_found(head_fit, variable, damage, cause):
    tree = head_fit.idata.copy(deep=True)
    damage(tree[variable].values)
    assert any(cause in problem for problem in ss.Fit(tree).diagnose().problems)


@pytest.mark.filterwarnings("ignore:Do not rely:sparsescan.ReliabilityWarning")  # as it should
def test_the_predictive_check_finds_a_spike(head, head_fit):
    data = head.data.copy()
    data[np.flatnonzero(head.mask)[0], 1] += 2
    spiked = ss.KSpace(data, head.mask, noise_covariance=head_fit.scan.noise_covariance)
    fit = ss.fit(spiked, num_samples=30, progress=False)
    assert fit.predictive_check().loc["largest", "p_value"] < 0.01
    assert head_fit.predictive_check().loc["largest", "p_value"] > 0.05
    residuals = np.abs(fit.residuals())
    assert np.isnan(residuals[~head.mask]).all()
    assert np.nanargmax(residuals) == np.flatnonzero(head.mask)[0] * 32 + 1


def test_coverage_follows_the_nominal_probability(head_fit):
    result = ss.studies.coverage(head_fit)
    np.testing.assert_allclose(result.table["coverage"], result.table.index, atol=0.15)
    assert result.plot().axes[0].get_xlabel() == "nominal probability"


def test_metrics_follow_their_conventions():
    truth = np.random.default_rng(0).normal(size=(32, 32))
    truth /= np.abs(truth).max()
    assert ss.metrics.nrmse(1.1 * truth, truth) == pytest.approx(0.1)
    assert ss.metrics.psnr(truth + 0.1, truth) == pytest.approx(20)
    assert ss.metrics.ssim(truth, truth) == pytest.approx(1)
    # The covariance, unlike the correlation, sees a loss of contrast: 2ab/(a² + b²) = 0.8.
    assert ss.metrics.ssim(5 + (truth - truth.mean()) / 2, 5 + truth) == pytest.approx(
        0.8, abs=0.02
    )
    with pytest.raises(ValueError, match="shape"):
        ss.metrics.nrmse(truth[1:], truth)
