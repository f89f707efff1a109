import jax
import numpy as np
import pytest

import sparsescan as ss
from sparsescan.inference.engines.sparse_bayes import EchoPosterior
from sparsescan.models import BernoulliGaussian, SparseBayes, Speckle
from sparsescan.studies import calibrate

RNG = np.random.default_rng(0)
SAMPLES = ss.RFSamples(RNG.normal(size=(4, 5)), ss.scans.uniform_samples((4, 5), 0.6))
PROJECTIONS = ss.RFProjections(RNG.normal(size=(3, 4)), ss.scans.projection_matrix(6, 0.5))
RUN = {"simulations": 30, "num_warmup": 30, "num_samples": 40, "seed": 1, "progress": False}


@pytest.mark.parametrize(
    ("scan", "model", "options"),
    [
        # Indicators are correlated from step to step, so those chains are longer, and thinned.
        (SAMPLES, "bg", {"kernel": "collapsed", "num_samples": 120}),
        (
            SAMPLES,
            BernoulliGaussian(0.2, noise_variance=0.3),
            {"kernel": "fft", "num_samples": 120},
        ),
        (SAMPLES, Speckle(spectrum_sd=1.0), {}),
        (PROJECTIONS, "sbl", {}),
    ],
)
def test_the_samplers_are_calibrated(scan, model, options):
    result = calibrate(scan, model, **RUN | options)
    assert result.ok, result


def test_a_sampler_with_half_the_spread_fails(monkeypatch):
    deviation = EchoPosterior.deviation
    monkeypatch.setattr(EchoPosterior, "deviation", lambda *arguments: deviation(*arguments) / 2)
    result = calibrate(PROJECTIONS, SparseBayes(1.0, 0.3, 0.5), **RUN | {"num_warmup": 0})
    jax.clear_caches()  # or later tests could reuse the broken code
    assert not result.ok
    assert len(result.plot().axes) == 3


def test_an_improper_prior_is_refused(head):
    with pytest.raises(ValueError, match="no proper prior"):
        calibrate(head, "lorentzian")
