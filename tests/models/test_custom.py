import threading
import time

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import assert_mean_matches
from numpyro.infer import NUTS, Gibbs

import sparsescan as ss
from sparsescan.models import Custom, Ising, NoisySamples, SparseSpectrum

RF = 50 * np.random.default_rng(0).normal(size=(4, 4))
SCAN = ss.RFSamples(RF, ss.scans.uniform_samples((4, 4), 0.5))


def white_prior(operator, data):
    image = numpyro.sample("image", dist.Normal().expand(data.shape))
    noise = numpyro.deterministic("noise_variance", np.float64(1.0))
    numpyro.sample("samples", NoisySamples(image, noise, operator.mask), obs=data)


def test_a_model_of_ones_own_gives_its_known_posterior(tmp_path):
    fit = ss.fit(SCAN, Custom(white_prior, label="white"), progress=False)
    draws = fit.idata["image_draws/image"].values
    assert_mean_matches(draws, SCAN.data / 2)
    assert_mean_matches((draws - SCAN.data / 2) ** 2, SCAN.rms**2 / (1 + SCAN.mask))
    np.testing.assert_allclose(fit.map, SCAN.data / 2, atol=0.02 * SCAN.rms)
    assert fit.diagnose().ok
    loaded = ss.load(fit.save(tmp_path / "fit.nc"))
    assert loaded.model is None
    assert "white" in repr(loaded)


def test_our_kernel_runs_in_a_model_of_ones_own():
    def model(operator, data):
        field = np.where(np.arange(4)[:, None] % 2, 3.0, -30.0) * np.ones(4)
        support = numpyro.sample("support", Ising((4, 4), 0.1, field, hermitian=True))
        image = numpyro.sample("image", SparseSpectrum(support, 2.0))
        noise = numpyro.sample("noise_variance", dist.LogNormal(-1, 0.3))
        numpyro.sample("samples", NoisySamples(image, noise, operator.mask), obs=data)

    def kernel(model):
        return Gibbs(
            [(ss.inference.FFTSupportGibbs(model), ["support", "image"]), (NUTS(model), None)]
        )

    fit = ss.fit(SCAN, Custom(model, kernel=kernel), num_warmup=50, num_samples=100, progress=False)
    assert fit.inclusion_probability[::2].max() == 0
    assert fit.inclusion_probability[1::2].min() > 0.5
    assert "diverging" in fit.idata["sample_stats"]


def test_a_model_without_an_image_is_refused():
    with pytest.raises(ValueError, match='site "image"'):
        ss.fit(SCAN, Custom(lambda operator, data: numpyro.sample("x", dist.Normal())))


@pytest.mark.filterwarnings("ignore:Do not rely:sparsescan.ReliabilityWarning")  # a short run
def test_a_model_is_never_traced_by_two_threads_at_once(monkeypatch):
    monkeypatch.setattr("sparsescan.inference.runner.available_cores", lambda: 4)
    inside, crowds, threads = [], [], set()

    def watched(operator, data):
        inside.append(None)
        threads.add(threading.get_ident())
        time.sleep(0.02)  # lets another thread in, if one can enter
        crowds.append(len(inside))
        inside.pop()
        white_prior(operator, data)

    ss.fit(SCAN, Custom(watched), num_warmup=0, num_samples=2, progress=False)
    assert len(threads) > 2
    assert max(crowds) == 1
