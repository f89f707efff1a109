"""Split HMC against known moments, and the fits that use it against NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from helpers import assert_mean_matches, standard_error
from numpyro.infer import MCMC

import sparsescan as ss
from sparsescan.inference.kernels.split_hmc import SplitHMC


def run(potential, start, draws):
    kernel = SplitHMC(potential, 0.85, step_size=0.4)
    chain = MCMC(kernel, num_warmup=50, num_samples=draws, progress_bar=False)
    chain.run(jax.random.PRNGKey(0), init_params=start, extra_fields=["diverging", "accept_prob"])
    return np.asarray(chain.get_samples())[None], chain.get_extra_fields()


def test_logarithms_of_gamma_variates_have_their_moments():
    shapes = np.array([0.6, 1.0, 3.0, 8.0])  # wider and narrower than the Gaussian, and off centre
    draws = run(lambda logs: jnp.sum(jnp.exp(logs) - shapes * logs), jnp.zeros(4), 40_000)[0]
    deviations = draws - scipy.special.digamma(shapes)
    assert_mean_matches(deviations, 0)
    assert_mean_matches(deviations**2, scipy.special.polygamma(1, shapes))


def test_a_unit_gaussian_is_never_rejected():
    stats = run(lambda place: place @ place / 2, jnp.ones(500), 50)[1]
    assert stats["accept_prob"].min() > 0.999


def test_a_path_into_no_density_is_rejected_and_reported():
    def potential(place):
        return jnp.where(place[0] > 0, place @ place / 2, jnp.nan)

    draws, stats = run(potential, jnp.ones(1), 20_000)
    assert stats["diverging"].any()
    assert draws.min() > 0
    assert_mean_matches(draws, np.sqrt(2 / np.pi))


def masked():
    return ss.scans.simulate_vessel(96, 64, scatterers=4000).undersample(0.4)


def projected():
    matrix = ss.scans.projection_matrix(200, 0.5)
    return ss.RFProjections(matrix @ ss.scans.simulate_vessel(200, 100).data, matrix)


@pytest.mark.proofs
@pytest.mark.parametrize(
    ("make", "model", "draws"), [(masked, "speckle", 400), (projected, "sbl", 1200)]
)
def test_the_default_agrees_with_nuts_in_double_precision(make, model, draws):
    ours = ss.fit(make(), model, num_samples=draws, progress=False)
    nuts = ss.fit(make(), model, kernel="nuts", tolerance=1e-5, num_samples=400, progress=False)
    assert ours.idata["sample_stats/n_steps"].mean() < nuts.idata["sample_stats/n_steps"].mean()
    for name, values in nuts.idata["posterior"].items():
        middle = values.values.mean(axis=(0, 1))
        for power in (1, 2):
            found, wanted = (
                (fit.idata["posterior"][name].values - middle) ** power for fit in (ours, nuts)
            )
            assert_mean_matches(found, wanted.mean(axis=(0, 1)), standard_error(wanted), sigmas=5)
