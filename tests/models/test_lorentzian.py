from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import assert_mean_matches, complex_normal, standard_error
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density

import sparsescan as ss
from sparsescan.inference import LorentzianGibbs
from sparsescan.inference.engines import functions
from sparsescan.linalg.fourier import to_kspace
from sparsescan.models import Lorentzian

PRIORS = {
    "width_real": dist.LogNormal(0.0, 0.4),
    "width_imag": dist.LogNormal(-0.5, 0.4),
    "noise_variance": dist.LogNormal(-1.5, 0.4),
}


@pytest.fixture(scope="module")
def tiny():
    """Two coils of unequal gain, so that every term of the sampler's mass matters."""
    rng = np.random.default_rng(0)
    data, maps = complex_normal(rng, (2, 2, 5, 4))
    return ss.KSpace(data, [0, 1, 1, 1, 0], sensitivities=maps / 2, noise_covariance=np.eye(2))


def test_the_model_is_the_stated_density(tiny, double_precision):
    bound = Lorentzian(0.7, 0.3, 0.2, exponent=1.8).bind(tiny)
    problem, rng = bound.model.problem, np.random.default_rng(1)

    def stated(parts):
        u = (parts[0] + 1j * parts[1]).T * bound.scale
        predicted = to_kspace(tiny.sensitivities * problem._phase * u)
        energy = np.sum(np.abs((predicted - tiny.data)[:, 1:4]) ** 2) / 0.4
        for i, j in np.ndindex(u.shape):
            a, b, c, d = u[i, j], u[i - 1, j], u[i - 1, j - 1], u[i, j - 1]
            edges = np.array([a - b, b - c, c - d, d - a])
            size = np.sum(edges.real**2) / 0.7**2 + np.sum(edges.imag**2) / 0.3**2
            energy += 1.8 * np.log(1 + size / 2)
        return -energy

    gaps = [
        log_density(bound.model, (), {}, {"image": parts})[0] - stated(parts)
        for parts in rng.normal(size=(3, *problem.shape))
    ]
    assert np.ptp(gaps) < 1e-9


@pytest.mark.proofs
def test_the_gibbs_kernel_agrees_with_stock_nuts(tiny):
    density = Lorentzian(**PRIORS).bind(tiny).model
    start = {"image": np.zeros(density.problem.shape) + np.arange(5), **dict.fromkeys(PRIORS, 0.5)}

    def statistics(kernel, draws, start):
        run = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
        run.run(jax.random.PRNGKey(0), init_params=start)
        samples = run.get_samples()
        image = np.asarray(samples["image"]).reshape(draws, -1)
        logs = np.log([samples[name] for name in PRIORS]).T
        return np.hstack([image, image**2, logs, logs**2])[None]

    gibbs = statistics(LorentzianGibbs(density), 30_000, start)
    nuts = statistics(NUTS(density, target_accept_prob=0.9), 12_000, None)
    assert_mean_matches(gibbs, nuts.mean(axis=(0, 1)), standard_error(nuts))


@pytest.mark.parametrize("filters", [None, ss.models.filters.dct(3)])
def test_the_mode_is_stationary_for_the_numpyro_model(tiny, filters, monkeypatch):
    # The image shows only part of a site on subpixels, so the site is taken on its way.
    descend, descents = functions._descend, []
    monkeypatch.setattr(
        functions, "_descend", lambda *given: descents.append(descend(*given)) or descents[-1]
    )
    model = Lorentzian(0.7, 0.3, 0.2, filters=filters)
    density, fit = model.bind(tiny).model, ss.fit(tiny, model, method="map", tolerance=1e-6)
    slope = jax.jit(jax.grad(lambda image: log_density(density, (), {}, {"image": image})[0]))
    found = np.asarray(descents[-1][0].value)
    np.testing.assert_allclose(density.problem.to_image(found), fit.map, atol=1e-5)
    assert np.abs(slope(found)).max() < 2e-3 * np.abs(slope(0 * found)).max()


def test_the_default_fit_converges_and_beats_zero_filling(head, head_fit):
    assert head_fit.diagnose().problems == []
    assert head_fit.error() < 0.85 * ss.metrics.nrmse(
        np.abs(head.direct_image()), np.abs(head.truth)
    )


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_do_not_matter(head, head_fit, unit):
    scaled = ss.fit(ss.KSpace(head.data * unit, head.mask), progress=False)
    assert ss.metrics.nrmse(scaled.mmse / unit, head_fit.mmse) < 1e-3
    np.testing.assert_allclose(scaled.sd / unit, head_fit.sd, rtol=0.02)
    widths = [
        fit.summary().loc["width_real", ["mean", "sd", "mcse_mean"]] for fit in (scaled, head_fit)
    ]
    np.testing.assert_allclose(widths[0] / unit, widths[1], rtol=0.02)


@pytest.fixture(scope="module")
def gradient_fit(head):
    return ss.fit(head, "lorentzian", progress=False)


def test_nuts_is_selectable_and_finds_the_same_widths(head, gradient_fit):
    fit = ss.fit(head, "lorentzian", kernel="nuts", num_chains=2, progress=False)
    nuts, gibbs = (f.summary().loc[["width_real", "width_imag"]] for f in (fit, gradient_fit))
    error = np.hypot(nuts["mcse_mean"], gibbs["mcse_mean"])
    assert (np.abs(nuts["mean"] - gibbs["mean"]) < 4.5 * error).all()
    assert fit.diagnose().figures["divergences"] == 0


def test_a_map_fit_is_near_the_posterior_mode_and_has_no_intervals(head, gradient_fit):
    fit = ss.fit(head, "lorentzian", method="map")
    assert fit.diagnose().ok
    assert ss.metrics.nrmse(fit.map, gradient_fit.map) < 0.02
    with pytest.raises(ValueError, match="point estimate"):
        fit.interval()


def test_the_default_map_fit_is_as_good_as_the_posteriors_mode(head, head_fit):
    fit = ss.fit(head, method="map")
    assert fit.diagnose().ok
    assert "variational" in repr(fit)
    assert fit.error() < 1.02 * ss.metrics.nrmse(np.abs(head_fit.map), np.abs(head.truth))


def test_a_map_fit_with_a_kernel_is_near_the_posteriors_mode(head, head_fit):
    fit = ss.fit(head, method="map", kernel="gibbs")
    assert ss.metrics.nrmse(fit.map, head_fit.map) < 0.02


def test_a_mode_search_that_stops_short_says_so(head):
    with pytest.warns(ss.ReliabilityWarning, match="stopped short"):
        ss.fit(head, Lorentzian(0.05, 0.01), method="map", max_iterations=2)


def test_a_full_scan_is_denoised(head):
    full = ss.scans.simulate_head(32, noise=0.1)
    clean = ss.scans.simulate_head(32, noise=0).direct_image()
    fit = ss.fit(replace(full, noise_covariance=0.1**2), progress=False)
    assert ss.metrics.nrmse(fit.mmse, clean) < 0.8 * ss.metrics.nrmse(full.direct_image(), clean)
    low, high = fit.predictive_interval()
    np.testing.assert_allclose(low, high)


def test_many_coils_with_a_point_mask_on_an_odd_grid():
    full = ss.scans.simulate_head(35, coils=4).data[:, :, 2:-2]
    mask = ss.scans.variable_density_points((35, 31), 0.4, centre=5)
    fit = ss.fit(ss.KSpace(full, mask, virtual_coils=3), progress=False)
    assert fit.predict().shape == full.shape
    assert ss.metrics.nrmse(fit.predict()[:, ~mask], full[:, ~mask]) < 0.75  # zeros give 1
    low, high = fit.predictive_interval(0.9)
    assert 0.8 < fit.scan.coverage(low, high, ss.KSpace(full).direct_image()) < 0.98


def test_a_scan_without_a_centre_is_refused(head):
    with pytest.raises(ValueError, match="no fully sampled centre"):
        ss.fit(ss.KSpace(ss.scans.simulate_head(32).data, np.arange(32) % 2))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"exponent": 1}, "above 1"),
        ({"width_real": -1}, "positive number"),
        ({"noise_variance": dist.Normal()}, "positive values only"),
    ],
)
def test_bad_hyperparameters_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Lorentzian(**arguments)


@pytest.mark.parametrize(
    ("coils", "on_path", "given", "used"),
    [(2, False, None, 1.2), (1, True, None, 1.2), (2, True, None, 1.5), (2, True, 1.3, 1.3)],
)
def test_the_patches_exponent_suits_the_scan_unless_it_is_given(coils, on_path, given, used):
    scan = ss.scans.simulate_head(16, coils=coils)
    if on_path:
        path, rng = ss.scans.spiral_trajectory(16, shots=2), np.random.default_rng(0)
        data, maps = (complex_normal(rng, (coils, *shape)) for shape in (path.shape[:-1], (16, 16)))
        scan = ss.NonCartesianKSpace(data, path, (16, 16), sensitivities=maps)
    model = Lorentzian(exponent=given, filters=ss.models.filters.dct(3))
    assert model.bind(scan).model.source.exponent == used
