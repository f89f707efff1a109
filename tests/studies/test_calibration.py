import os

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
from helpers import assert_mean_matches

import sparsescan as ss
from sparsescan.inference.engines.sparse_bayes import EchoPosterior
from sparsescan.models import BernoulliGaussian, SparseBayes
from sparsescan.studies import Calibration, calibrate
from sparsescan.studies.calibration import _outlyingness

RNG = np.random.default_rng(0)
SAMPLES = ss.RFSamples(RNG.normal(size=(4, 5)), ss.scans.uniform_samples((4, 5), 0.6))
PROJECTIONS = ss.RFProjections(RNG.normal(size=(3, 4)), ss.scans.projection_matrix(6, 0.5))
KSPACE = ss.KSpace(RNG.normal(size=(6, 5)), [0, 0, 1, 1, 1, 0], noise_covariance=0.01)
WIDTHS = dist.LogNormal(-1.5, 0.4), dist.LogNormal(-2.5, 0.4)
RUN = {"num_warmup": 30, "progress": False}
# Chains are long enough that the draws ranked are nearly independent. The fewer values a sampler
# has to pool, the more simulations it needs to expose a spread that is 20% too narrow.
SAMPLERS = {
    "lorentzian": (KSPACE, ss.models.Lorentzian(*WIDTHS), {"simulations": 60, "num_samples": 160}),
    "lorentzian-columns": (KSPACE, "lorentzian-columns", {"simulations": 60, "num_samples": 160}),
    "roughness": (KSPACE, "roughness", {"simulations": 60, "num_samples": 120}),
    "speckle-samples": (SAMPLES, "speckle", {"simulations": 30, "num_samples": 60}),
    "speckle-projections": (PROJECTIONS, "speckle", {"simulations": 60, "num_samples": 80}),
    "sbl": (PROJECTIONS, "sbl", {"simulations": 80, "num_samples": 120}),
    "bg-collapsed": (SAMPLES, "bg", {"simulations": 50, "num_samples": 160, "kernel": "collapsed"}),
    "bg-fft": (
        SAMPLES,
        BernoulliGaussian(0.2, noise_variance=0.3),
        {"simulations": 60, "num_samples": 240, "kernel": "fft"},
    ),
}
SEEDS = range(int(os.environ.get("SPARSESCAN_SEEDS", "1")))


@pytest.mark.proofs
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_samplers_are_calibrated(sampler, seed):
    scan, model, options = SAMPLERS[sampler]
    result = calibrate(scan, model, seed=seed, **RUN | options)
    # Between them, correct samplers fail on one seed in a hundred.
    assert result.table.to_numpy().min() > 0.01 / len(SAMPLERS) / result.table.size, result


@pytest.mark.proofs
def test_a_sampler_with_a_fifth_too_little_spread_fails(monkeypatch):
    def calibrated():
        options = {"simulations": 60, "num_warmup": 0, "num_samples": 120, "progress": False}
        return calibrate(PROJECTIONS, SparseBayes(1.0, 0.3, 0.5), **options)

    assert calibrated().ok
    draw = EchoPosterior.draw

    def narrow(posterior, key, matrix, data):
        return 0.8 * draw(posterior, key, matrix, data) + 0.2 * posterior.mean(data)

    monkeypatch.setattr(EchoPosterior, "draw", narrow)
    jax.clear_caches()
    try:
        result = calibrated()
    finally:
        jax.clear_caches()  # or later tests could reuse the broken code
    assert not result.ok
    assert result.table.loc["all pixels", "p_shift"] < 1e-4
    assert len(result.plot().axes) == len(result.table) == 4


def gaussian_ranks(rng, simulations, values, spread, memory=0.0):
    """Of standard normal truths among 40 draws: one value's, or the outlyingness of many."""
    steps = rng.normal(size=(simulations, 140, values)) * spread * np.sqrt(1 - memory**2)
    draws = scipy.signal.lfilter([1], [1, -memory], steps, axis=1)[:, 100:]
    rows = np.hstack([rng.normal(size=(simulations, 1, values)), draws])
    rows = rows[..., 0] if values == 1 else np.array([_outlyingness(one) for one in rows])
    below, level = np.sum(rows < rows[:, :1], axis=1), np.sum(rows == rows[:, :1], axis=1)
    return (below + rng.random(simulations) * level) / rows.shape[1]


@pytest.mark.parametrize(
    ("simulations", "values", "spread"), [(40, 20, 0.8), (40, 20, 1.25), (400, 1, 0.8)]
)
def test_a_wrong_spread_in_one_of_nine_quantities_is_caught(simulations, values, spread):
    rng, caught = np.random.default_rng(0), 0
    for _ in range(40):
        ranks = pd.DataFrame(rng.random((simulations, 9)))
        ranks[0] = gaussian_ranks(rng, simulations, values, spread)
        caught += not Calibration(ranks).ok
    assert caught >= scipy.stats.binom.ppf(1e-3, 40, 0.95)


def test_every_p_value_is_uniform_for_a_correct_sampler():
    rng = np.random.default_rng(0)
    columns = [gaussian_ranks(rng, 20, values, 1.0) for values in [1, 5] * 200]
    for name, p_values in Calibration(pd.DataFrame(np.transpose(columns))).table.items():
        assert scipy.stats.kstest(p_values, "uniform").pvalue > 1e-3, name


def test_correlated_draws_do_not_make_the_truth_look_outlying():
    ranks = gaussian_ranks(np.random.default_rng(0), 1000, 50, 1.0, memory=0.3)
    assert_mean_matches(ranks[None], 0.5)


def test_a_model_that_cannot_be_simulated_is_refused(head):
    with pytest.raises(ValueError, match="no proper prior"):
        calibrate(head, ss.models.Custom(lambda operator, data: None))
