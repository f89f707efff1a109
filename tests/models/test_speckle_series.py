"""Speckle across frames, against a dense Gaussian written out from the model."""

import jax
import numpy as np
import pytest
from helpers import complex_normal, dense_matrix
from numpyro import handlers
from scipy.stats import multivariate_normal

import sparsescan as ss
from sparsescan.inference.engines.speckle_draws import SpeckleData, conditional_images
from sparsescan.linalg.vecchia import Neighbourhoods
from sparsescan.models import Speckle

SHAPE = (3, 16, 10)


def as_real(images):
    flat = np.reshape(images, (*np.shape(images)[:-3], -1))
    return np.concatenate([flat.real, flat.imag], axis=-1)


def test_the_tiles_the_prior_and_the_mean_are_those_of_the_dense_model(double_precision):
    rng = np.random.default_rng(0)
    series = ss.Series(map(ss.RFSamples, complex_normal(rng, SHAPE), rng.random(SHAPE) < 0.7))
    density = Speckle(1.3, 0.05, background_variance=0.2, frame_correlation=0.7).bind(series).model

    @jax.jit
    def drawn():
        sites = handlers.trace(handlers.seed(density, 0)).get_trace()
        return {n: s["value"] for n, s in sites.items() if n != "samples"}

    sites, view = drawn(), density.view
    texture = jax.jit(density.texture)(sites)
    frames, rows, columns = (i[:, None] - i for i in np.indices(SHAPE).reshape(3, -1))
    own = np.ravel(texture.envelope * np.exp(1j * (texture.phase + texture.turns)))
    full = np.outer(own, own.conj()) * np.fft.ifft2(texture.spectrum)[rows, columns]
    full *= 0.7 ** abs(frames)
    full += (frames == 0) * (columns == 0) * np.fft.ifft(texture.background.ravel())[rows]
    prior = np.block([[full.real, -full.imag], [full.imag, full.real]]) / 2
    assert np.ptp(texture.turns[1]) > 0.1

    colour = jax.jit(lambda white: view.colour(texture, white))
    root = dense_matrix(lambda white: as_real(colour(white)), view.white_shape)
    np.testing.assert_allclose(root @ root.T, prior, atol=1e-9)

    noisy = prior + float(texture.noise_variance) / 2 * np.eye(len(prior))
    points, data = view.tiles.points, as_real(density.data)
    places = (points.parts * 48 + points.rows) * 10 + points.columns
    tiles = [
        tile[used]
        for tile, used in zip(
            *(x.swapaxes(1, 2).reshape(-1, 32) for x in (places, points.used)), strict=True
        )
        if used.any()
    ]
    seen = np.flatnonzero(np.tile(series.measured.ravel(), 2))
    assert sorted(np.hstack(tiles)) == list(seen)
    assert {(0, 1), (1, 2)} <= {tuple(np.unique(tile % 480 // 160)) for tile in tiles}
    expected = sum(multivariate_normal.logpdf(data[t], cov=noisy[np.ix_(t, t)]) for t in tiles)
    np.testing.assert_allclose(jax.jit(view.log_density)(density.data, texture), expected, 1e-9)

    given = SpeckleData(density, None, 1e-9, 500, Neighbourhoods.of(view.mask, True))
    mean = conditional_images(np.zeros((1, 2), np.uint32), np.zeros(1), sites, given).image[0]
    expected = prior[:, seen] @ np.linalg.solve(noisy[np.ix_(seen, seen)], data[seen])
    np.testing.assert_allclose(as_real(mean), expected, atol=1e-6)


@pytest.mark.proofs
def test_slow_speckle_is_found_alike_and_filled_from_its_neighbours():
    series = ss.scans.simulate_vessel_series(128, 32, 4, correlation=0.9).undersample(0.2)
    fit = ss.fit(series, progress=False)
    found = fit.summary().loc["frame_correlation"]
    assert abs(found["mean"] - 0.9) < 4 * found["sd"] < 0.1
    alone = [ss.fit(frame, method="map", progress=False).map for frame in series]
    assert fit.error() < ss.metrics.nrmse(series.complete(np.array(alone)), series.truth)
