from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.fft
from helpers import assert_mean_matches, complex_normal
from jax.scipy.stats import multivariate_normal
from numpyro import handlers

import sparsescan as ss
from sparsescan.inference.base import Settings
from sparsescan.inference.engines.speckle import SpeckleEngine
from sparsescan.inference.engines.speckle_draws import SpeckleData, conditional_images
from sparsescan.inference.engines.speckle_plan import speckle_plan
from sparsescan.inference.optimise.laplace import Affine, Quadratic
from sparsescan.inference.optimise.softened import softened_scalar
from sparsescan.linalg import tiles
from sparsescan.linalg.modulated import LagTables
from sparsescan.linalg.vecchia import Neighbourhoods
from sparsescan.models import Speckle


def tiny_scan(kind):
    rng = np.random.default_rng(0)
    if kind == "projections":
        return ss.RFProjections(rng.normal(size=(4, 3)), rng.normal(size=(4, 7)))
    data = complex_normal(rng, (5, 4)) if kind == "iq" else rng.normal(size=(6, 5))
    return ss.RFSamples(data, rng.random(data.shape) < 0.6)


def random_sites(density):
    rng, prior = np.random.default_rng(1), density.bases
    sites = {"signal_variance": 1.3, "noise_variance": 0.2}
    # The phase is levelled, so only large weights bend it on so small an image.
    for name, size in {"spectrum": 0.5, "envelope": 0.5, "phase": 30, "background": 0.5}.items():
        if (basis := getattr(prior, name)) is not None:
            sites[f"{name}_weights"] = size * rng.normal(size=[b.shape[1] for b in basis])
    if prior.background is not None:
        sites["background_variance"] = 0.4
        assert density.texture(sites).phase.std() > 0.2
    return sites


def real_parts(values):
    return jnp.concatenate([values.real, values.imag]) if jnp.iscomplexobj(values) else values


def dense_maps(density, scan, sites):
    """From the joint form: the matrices that take unit white noise to the image and to the data."""
    parts = 1 + density.view.is_complex

    def simulate(white):
        values = sites | {"white": white.reshape(density.view.white_shape)}
        image = handlers.trace(handlers.substitute(density.joint, values)).get_trace()["image"][
            "value"
        ]
        return real_parts(image.ravel()), real_parts(scan.operator().forward(image)[scan.measured])

    to_image, to_data = jax.jacfwd(simulate)(np.zeros(np.prod(density.view.white_shape)))
    noise = sites["noise_variance"] / parts * np.eye(len(to_data))
    return to_image, to_data, to_data @ to_data.T + noise


@pytest.mark.parametrize("kind", ["rf", "iq", "projections"])
def test_the_marginal_form_and_the_image_draws_match_the_joint_form(kind, double_precision):
    scan = tiny_scan(kind)
    density = jax.device_put(Speckle().bind(scan).model)
    sites, data = random_sites(density), real_parts(density.data[scan.measured])

    def dense(sites):
        return multivariate_normal.logpdf(data, 0 * data, dense_maps(density, scan, sites)[2])

    def marginal(sites):
        return density.view.log_density(density.data, density.texture(sites))

    found, expected = (
        jax.tree.leaves(jax.jit(jax.value_and_grad(f))(sites)) for f in (marginal, dense)
    )
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-8, equal_nan=False)

    to_image, to_data, covariance = jax.jit(lambda: dense_maps(density, scan, sites))()
    gain = to_image @ np.linalg.solve(covariance, to_data).T
    variance = np.sum(to_image * (to_image - gain @ to_data), axis=1)
    near = (
        Neighbourhoods.of(density.view.mask, density.view.is_complex)
        if hasattr(density.view, "mask")
        else None
    )
    solver = SpeckleData(density, None, 1e-8, 200, near)
    keys = jax.random.split(jax.random.PRNGKey(0), 3001)
    stack = conditional_images(keys, 1.0 * (np.arange(3001) > 0), sites, solver)
    assert stack.solved
    mean, draws = np.split(jax.vmap(real_parts)(stack.image.reshape(3001, -1)), [1])
    np.testing.assert_allclose(mean[0], gain @ data, atol=1e-6)
    assert_mean_matches(np.asarray(draws)[None], np.asarray(gain @ data))
    assert_mean_matches(np.asarray(draws - gain @ data)[None] ** 2, np.asarray(variance))


@pytest.mark.parametrize("kind", ["rf", "iq"])
def test_with_no_phase_the_covariance_is_that_of_the_stationary_spectra(kind, double_precision):
    scan = tiny_scan(kind)
    density = jax.device_put(Speckle().bind(scan).model)
    sites = random_sites(density)
    texture = density.texture(sites)._replace(phase=None)
    impulse = np.zeros_like(density.data)
    impulse[0, 0] = 1
    rows, columns = impulse.shape
    expected = texture.envelope * np.fft.ifft2(texture.spectrum)[:rows, :columns]
    expected = np.array(expected * texture.envelope[0, 0])
    expected[:, :1] += np.fft.ifft(texture.background, axis=0)[:rows]
    np.testing.assert_allclose(
        density.view.image_covariance(texture)(impulse), expected, atol=1e-10
    )


@pytest.mark.parametrize("is_complex", [False, True])
def test_tiles_hold_every_sample_once(is_complex):
    mask = ss.scans.skipped_lines((70, 45), 0.4)
    points = tiles.Tiles.of(mask, is_complex, (80, 50)).points
    counts = np.zeros((1 + is_complex, *mask.shape), int)
    np.add.at(counts, (points.parts, points.rows, points.columns), points.used)
    assert (counts == mask).all()


SHAPE = (96, 48)
AXIAL, LATERAL = np.meshgrid(*map(np.fft.fftfreq, SHAPE), indexing="ij")


def steered_spectrum(axial, lateral):
    """Two lobes that are not mirror images in either axis alone."""
    lobes = (
        np.exp(-(((axial - s * 0.2) / 0.07) ** 2) - ((lateral - s * 0.12) / 0.2) ** 2)
        for s in (1, -1)
    )
    return sum(lobes) + 0.003


@pytest.fixture(scope="module")
def steered():
    white = np.random.default_rng(0).normal(size=SHAPE)
    field = scipy.fft.ifft2(scipy.fft.fft2(white) * np.sqrt(steered_spectrum(AXIAL, LATERAL))).real
    return ss.RFSamples(field * np.geomspace(1, 0.25, SHAPE[0])[:, None]).undersample(0.4)


def test_a_known_spectrum_and_envelope_are_recovered(steered):
    fit = ss.fit(steered, method="map", num_samples=39)
    learned = fit.idata["model_maps/spectrum_db"].values
    true = steered_spectrum(
        *np.meshgrid(*(np.fft.fftshift(np.fft.fftfreq(n)) for n in learned.shape), indexing="ij")
    )
    gap = learned - 10 * np.log10(true / true.mean())
    assert np.sqrt(np.mean(gap[true > 0.1] ** 2)) < 2
    envelope = fit.idata["model_maps/envelope_db"].values.mean(axis=1)
    assert envelope[8] - envelope[-9] == pytest.approx(12 * 79 / 95, abs=2)
    assert fit.diagnose().ok
    assert any("composite" in note for note in fit.diagnose().notes)
    assert steered.coverage(*fit.predictive_interval(0.9), steered.truth) == pytest.approx(
        0.9, abs=0.04
    )


def test_curved_wavefronts_and_a_background_are_recovered():
    rng = np.random.default_rng(0)
    down, across = np.meshgrid(*(np.linspace(-1, 1, size) for size in SHAPE), indexing="ij")

    def coloured(exponent):
        return scipy.fft.ifft2(complex_normal(rng, SHAPE) * np.exp(-exponent / 2))

    phase = 8 * (across**2 - np.mean(across**2))
    field = coloured(((AXIAL - 0.2) / 0.07) ** 2 + (LATERAL / 0.1) ** 2)
    echoes = (field * np.exp(1j * phase - 1.2 * down)).real
    background = coloured(((AXIAL - 0.35) / 0.05) ** 2).real
    rf = echoes / echoes.std() + 0.03**0.5 * background / background.std()
    scan = ss.RFSamples(100 * rf).undersample(0.4)
    fit, flat = (
        ss.fit(scan, model, method="map", num_samples=1)
        for model in (Speckle(), Speckle(phase_sd=0))
    )
    assert np.std(fit.idata["model_maps/phase"].values - phase) < 0.35 * phase.std()
    assert fit.error() < 0.9 * flat.error()
    assert "phase" not in flat.idata["model_maps"]
    levels = fit.idata["model_maps/background_db"].values
    peak = np.fft.fftshift(np.fft.fftfreq(len(levels)))[levels.argmax()]
    assert abs(peak) == pytest.approx(0.35, abs=0.04)
    variance = fit.idata["constant_data/background_variance"].item()
    assert variance == pytest.approx(0.03 * 100**2, rel=0.5)


def test_settings_that_cannot_apply_are_refused():
    with pytest.raises(ss.InputError, match="phase_sd"):
        Speckle(phase_sd=-1)
    with pytest.raises(ss.InputError, match="projections have no background"):
        ss.fit(tiny_scan("projections"), Speckle(background_variance=1.0))


@pytest.mark.proofs
def test_pilots_move_the_whitening_from_a_centre_far_from_the_bulk(steered, double_precision):
    engine = SpeckleEngine(Speckle(), steered, Settings(), Speckle().bind(steered))
    mode = engine._mode.coordinates
    is_noise = mode.places_of("noise_variance")
    wrong = replace(mode, centre=mode.centre - 5 * is_noise)
    plan = speckle_plan(engine._data(), engine.model, steered, wrong, engine.settings)
    assert abs(plan.data.unwhiten.centre - mode.centre)[is_noise] < 1.5


def test_an_unfinished_solve_is_reported(steered):
    assert ss.fit(steered, method="map", max_iterations=150, num_samples=1).diagnose().ok
    with pytest.warns(ss.ReliabilityWarning, match="stopped short"):
        ss.fit(steered, method="map", tolerance=1e-300, max_iterations=150, num_samples=1)


@pytest.mark.filterwarnings("ignore:.*is a bad line:sparsescan.ReliabilityWarning")
def test_units_an_offset_dead_lines_and_padding_do_not_spoil_the_image(steered):
    plain = ss.fit(steered, method="map", num_samples=1)
    moved = ss.fit(
        ss.RFSamples(1e-6 * (steered.truth + 3), steered.mask), method="map", num_samples=1
    )
    assert ss.metrics.nrmse(1e6 * moved.map - 3, plain.map) < 0.05
    padded, dead = steered.truth.copy(), np.flatnonzero(steered.mask.any(axis=0))[5]
    padded[80:] = padded[:, dead] = 0
    fit = ss.fit(ss.RFSamples(padded, steered.mask, truth=padded), method="map", num_samples=1)
    assert not fit.map[padded == 0].any()
    assert fit.error() < 1.2 * plain.error()


@pytest.mark.proofs
def test_the_posterior_of_projections_converges_and_shows_what_it_learned(tmp_path):
    rf, matrix = (
        ss.scans.simulate_vessel(64, 24, scatterers=800).data,
        ss.scans.projection_matrix(64, 0.4),
    )
    scan = ss.RFProjections(matrix @ rf, matrix, truth=rf)
    fit = ss.fit(scan, progress=False)
    assert fit.diagnose().problems == []
    assert fit.error() < 0.4 * ss.metrics.nrmse(scan.direct_image(), rf)
    assert (fit.idata["model_maps/spectrum_db_sd"] > 0).all()
    assert "Envelope (dB)" in fit.report(tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_softened_noise_has_the_jacobian_that_it_claims(double_precision):
    rng = np.random.default_rng(0)
    centres = {"before": rng.normal(size=2), "noise": np.array(-3.0), "after": rng.normal(size=1)}
    mode, root = (
        Affine.of(centres, {n: np.ones(v.size) for n, v in centres.items()}),
        rng.normal(size=(4, 9)),
    )
    energy = Quadratic(np.zeros(4), root @ root.T)
    softened = softened_scalar(mode, energy, "noise", dist.LogNormal(-3.5, 1), 0.5)

    def sites(position):
        return jax.numpy.hstack([softened(position)[name] for name in centres])

    np.testing.assert_allclose(sites(np.zeros(4)), mode.centre)
    gaps = [
        np.linalg.slogdet(jax.jacobian(sites)(position))[1] - softened.log_jacobian(position)
        for position in 2 * rng.normal(size=(5, 4))
    ]
    np.testing.assert_allclose(gaps, gaps[0], equal_nan=False)


@pytest.mark.parametrize("parts", [1, 2])
def test_the_preconditioner_is_the_precision_where_every_earlier_sample_is_a_neighbour(
    parts, double_precision
):
    rng = np.random.default_rng(0)
    mask, spectrum = ss.scans.uniform_samples((8, 6), 0.6 / parts), rng.lognormal(size=(12, 10))
    amplitude, image = complex_normal(rng, (8, 6)), complex_normal(rng, (8, 6)) * mask
    background = rng.lognormal(size=(12, 1)) * np.ones(10)
    seen = np.asarray if parts == 2 else np.real
    field, background, image = np.fft.ifft2(spectrum), np.fft.ifft2(background), seen(image)
    rows, columns = np.nonzero(mask)
    lags = rows[:, None] - rows, columns[:, None] - columns
    covariance = np.outer(amplitude[mask], amplitude[mask].conj()) * field[lags] + background[lags]
    covariance = seen(covariance) + 0.1 * np.eye(len(rows))

    @jax.jit
    def preconditioned(near, tables):
        return near.preconditioner(tables, (12, 10), amplitude, parts)(image)

    tables = LagTables.of(field, background, 0.1, parts == 2)
    found = np.asarray(preconditioned(Neighbourhoods.of(mask, parts == 2), tables))
    np.testing.assert_allclose(found[mask], parts * np.linalg.solve(covariance, image[mask]), 1e-3)
    assert not found[~mask].any()
