import jax
import numpy as np
import pytest
from helpers import assert_mean_matches, complex_normal
from numpyro.infer.util import log_density

import sparsescan as ss
from sparsescan.inference.engines.lorentzian_columns import fill_columns
from sparsescan.linalg.fourier import to_kspace
from sparsescan.models import LorentzianColumns
from sparsescan.models.lorentzian_columns import rayleigh_sigma


@pytest.fixture(scope="module")
def scan():
    return ss.scans.simulate_head(96).undersample(0.5)


def test_the_rayleigh_fit_finds_the_noise_beside_an_object():
    rng = np.random.default_rng(0)
    values = np.abs(0.3 * complex_normal(rng, 20_000) + 5 * (np.arange(20_000) < 12_000))
    assert rayleigh_sigma(values) == pytest.approx(0.3, rel=0.05)


def test_each_run_of_object_pixels_gives_its_first_pixel_and_its_differences(scan):
    density = LorentzianColumns().bind(scan).model
    density = type(density)(**vars(density) | {"inside": np.array([[0, 1, 1, 1, 0, 1, 1]])})
    steps = density.steps(np.array([[9.0, 2, 5, 4, 9, 7, 8]]))
    np.testing.assert_array_equal(steps, [[0, 2, 3, -1, 0, 7, 1]])


def test_the_descent_is_stationary_for_the_numpyro_model(head, double_precision):
    density = jax.device_put(LorentzianColumns().bind(head).model)
    descent = fill_columns(
        density,
        *(density.settings[name] for name in ("width", "noise_variance")),
        1e-9,
        phase_updates=0,
        max_iterations=3000,
    )
    slope = jax.jit(jax.grad(lambda omitted: log_density(density, (), {}, {"omitted": omitted})[0]))
    found = density.gaps(descent.value)
    assert np.abs(slope(found)).max() < 1e-5 * np.abs(slope(0 * found)).max()


def test_the_estimate_beats_zero_filling_and_leaves_the_measured_samples(scan):
    fit = ss.fit(scan, "lorentzian-columns", method="map")
    assert fit.error() < 0.9 * ss.metrics.nrmse(np.abs(scan.direct_image()), np.abs(scan.truth))
    np.testing.assert_allclose(fit.predict()[scan.mask], scan.data[scan.mask], atol=1e-5)


def test_a_rough_phase_is_reported_and_the_update_helps():
    clean = ss.scans.simulate_head(96, noise=0).direct_image()
    rough = clean * np.exp(1j * np.sin(np.arange(96) / 1.5))[:, None]
    noise = 0.005 * complex_normal(np.random.default_rng(0), rough.shape)
    scan = ss.KSpace(to_kspace(rough) + noise).undersample(0.6)
    with pytest.warns(ss.ReliabilityWarning, match="phase map is wrong"):
        fixed = ss.fit(scan, LorentzianColumns(phase_update=False), method="map")
    with pytest.warns(ss.ReliabilityWarning, match="phase map is wrong"):  # less so, but still
        updated = ss.fit(scan, "lorentzian-columns", method="map")
    assert any("phase map was updated" in note for note in updated.diagnose().notes)
    assert updated.error() < 0.8 * fixed.error()


def test_the_posterior_matches_quadrature_with_one_sample_missing(double_precision):
    full = ss.scans.simulate_head(12, noise=0.02).data
    mask = np.ones(full.shape, bool)
    mask[1, 3] = False
    scan, model = (
        ss.KSpace(full, mask, noise_covariance=0.02**2),
        LorentzianColumns(phase_update=False),
    )
    fit = ss.fit(scan, model, num_samples=500, progress=False)
    bound = model.bind(scan)
    density = jax.device_put(bound.model)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 151)] * 2), axis=-1).reshape(-1, 2, 1, 1)
    logs = jax.jit(jax.vmap(lambda z: log_density(density, (), {}, {"omitted": z})[0]))(grid)
    weights = np.asarray(jax.nn.softmax(logs))
    sizes = np.linalg.norm(grid[:, :, 0, 0], axis=1) * bound.scale
    drawn = np.abs(to_kspace(fit.idata["image_draws/image"].values @ [1, 1j])[..., 1, 3])
    assert_mean_matches(np.stack([drawn, drawn**2], -1), [weights @ sizes, weights @ sizes**2])


def test_a_full_scan_comes_back_as_it_is():
    full = ss.scans.simulate_head(32)
    fit = ss.fit(full, "lorentzian-columns", num_warmup=5, num_samples=8, progress=False)
    np.testing.assert_allclose(fit.mmse, full.direct_image(), atol=1e-5)


def test_many_coils_are_refused():
    with pytest.raises(ValueError, match="takes one coil"):
        ss.fit(ss.scans.simulate_head(32, coils=2), "lorentzian-columns")
