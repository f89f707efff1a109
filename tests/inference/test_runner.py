"""Chains in one batch, as an accelerator runs them."""

import numpy as np

import sparsescan as ss
from sparsescan._pipeline import reconstruct
from sparsescan.inference import runner
from sparsescan.inference.chain import step_chains


def test_batched_chains_make_the_draws_that_separate_ones_do(head, monkeypatch):
    def draws():
        tree = reconstruct(head, model, settings, progress=False)
        return tree["image_draws/image"].values

    model = ss.models.Lorentzian(filters=ss.models.filters.dct(3))
    # So few steps that rounding has no time to grow.
    settings = runner.Settings(num_warmup=1, num_samples=2)
    separate, sizes = draws(), []

    def counted(*arguments):
        sizes.append(len(arguments[3]))
        return step_chains(*arguments)

    monkeypatch.setattr(runner, "_batches", lambda chains: [chains])
    monkeypatch.setattr(runner, "step_chains", counted)
    np.testing.assert_allclose(draws(), separate, atol=1e-2 * separate.std(axis=0).mean())
    assert sizes == [4] * 3
