"""The stopping rule, on autoregressive chains whose posterior is a standard normal."""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.signal
import scipy.stats
from helpers import assert_mean_matches
from numpyro.infer.hmc_util import HMCAdaptState

from sparsescan.diagnostics.convergence import convergence_maps
from sparsescan.diagnostics.stopping import FEWEST_DRAWS, MOST_DRAWS, StoppingRule
from sparsescan.inference.base import Plan, Record, Settings
from sparsescan.inference.chain import Chain


class Run(NamedTuple):
    draws: np.ndarray
    stage: tuple
    step_size: float


def run(seed, memory, centres=0.0, diverges=lambda step, size: False, **settings):
    """Four chains that start up to six standard deviations out."""
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(4, 2 * MOST_DRAWS)) * np.sqrt(1 - memory**2)
    steps[:, 0] = [-6, -2, 2, 6]
    paths = scipy.signal.lfilter([1], [1, -memory], steps) + np.reshape(centres, (-1, 1))
    state = HMCAdaptState(np.float64(1), *[None] * (len(HMCAdaptState._fields) - 1))
    chains = [Chain(state, None) for _ in paths]
    rule = StoppingRule(Plan(None, None, None, ""), Settings(**settings))
    following = rule.first()
    while stage := following:
        for chain, path in zip(chains, paths, strict=True):
            if chain.steps == stage.num_warmup:
                chain.forget()
            for step in range(chain.steps, stage.last):
                size = chain.state.step_size
                stats = {"lp": path[step], "step_size": size, "diverging": diverges(step, size)}
                chain.records.append(Record({}, stats))
            chain.steps, chain.watched = (
                stage.last,
                path[stage.last - len(chain.records) : stage.last, None].tolist(),
            )
        last, following = stage, rule(stage, chains)
    draws = np.array([[record.stats["lp"] for record in chain.records] for chain in chains])
    return Run(draws, last, float(chains[0].state.step_size))


@pytest.mark.parametrize("memory", [0.5, pytest.param(0.9, marks=pytest.mark.proofs)])
def test_stopping_early_does_not_bias_the_intervals(memory):
    runs = [run(seed, memory).draws for seed in range(150)]
    bounds = np.array([np.quantile(draws, [0.05, 0.95], method="weibull") for draws in runs])
    held = np.diff(scipy.stats.norm.cdf(bounds))[:, 0]
    # Correlated draws of a fixed number hold a little less than their share too: by 1 / ESS.
    sizes = np.array([convergence_maps(draws)["ess_tail"] for draws in runs])
    assert_mean_matches(held[None], 0.9 - np.mean(0.5 / sizes), sigmas=3.5)
    assert_mean_matches(np.array([[draws.mean() for draws in runs]]), 0)
    assert_mean_matches(np.array([[np.mean(draws**2) for draws in runs]]), 1)


def test_slower_chains_warm_up_and_run_for_longer_and_all_end_converged():
    quick, slow = run(0, 0.0), run(0, 0.96)
    assert quick.draws.shape[1] == FEWEST_DRAWS
    assert slow.draws.shape[1] > 5 * FEWEST_DRAWS
    assert slow.stage.num_warmup > quick.stage.num_warmup
    for figures in map(convergence_maps, (quick.draws, slow.draws)):
        assert figures["r_hat"] < 1.05
        assert min(figures["ess_bulk"], figures["ess_tail"]) > 100


def test_chains_in_separate_modes_are_given_up_soon():
    assert run(0, 0.5, centres=[0, 10, 20, 30]).stage.last < 2 * FEWEST_DRAWS + 10


def test_lengths_that_are_given_are_kept():
    assert run(0, 0.99, num_warmup=7, num_samples=11).stage[:2] == (7, 18)


def test_a_divergence_shortens_the_steps_and_only_later_draws_count():
    found = run(0, 0.0, diverges=lambda step, size: step == 110 and size == 1, num_warmup=30)
    assert (found.step_size, found.stage.retreats) == (0.7, 1)
    assert found.stage.last - found.draws.shape[1] > 110
    assert run(0, 0.0, diverges=lambda *_: True).stage.retreats == 3
