"""Masked speckle on scans of many tiles, against dense Gaussians written out from the model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_mean_matches, complex_normal
from jax.scipy.stats import multivariate_normal
from numpyro import handlers
from numpyro.infer.util import compute_log_probs, log_density

import sparsescan as ss
from sparsescan.linalg.vecchia import Neighbourhoods
from sparsescan.models import Speckle

DEAD_LINE = 7


@pytest.fixture(scope="module", params=["rf", "iq"])
def scan(request):
    """Steered, curved and fading speckle. Its tiles fill two batches and a part of a third."""
    rng, shape = np.random.default_rng(0), (72, 48) if request.param == "rf" else (48, 36)
    axial, lateral = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
    down, across = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    band = np.exp(-(((axial - 0.2) / 0.1) ** 2) - ((lateral - 0.1) / 0.2) ** 2)
    field = np.fft.ifft2(band * complex_normal(rng, shape), norm="ortho")
    image = 50 * field * np.exp(5j * across**2 - 0.7 * down) + complex_normal(rng, shape)
    image[:, DEAD_LINE] = 0
    return ss.RFSamples(image.real if request.param == "rf" else image, rng.random(shape) < 0.65)


def live_numbers(scan, where):
    """The (part, row, column) of each real number in these pixels, the dead line left out."""
    where = where & (np.arange(where.shape[1]) != DEAD_LINE)
    return np.array(np.nonzero([where] * (1 + np.iscomplexobj(scan.data))))


def values_at(images, numbers):
    values = images[..., numbers[1], numbers[2]]
    return np.where(numbers[0] == 1, values.imag, values.real)


def image_covariance(numbers, is_complex, spectrum, amplitude, background):
    """Of x = amplitude · field + background, between the real numbers on the last axis."""
    part, row, column = (index[..., :, None] for index in numbers)
    parts, rows, columns = (index - index.swapaxes(-1, -2) for index in (part, row, column))
    if not is_complex:
        # Real RF is the real part of a field at positive frequencies, with edges 0.04 wide.
        side = np.sin(2 * np.pi * np.fft.fftfreq(len(spectrum))) / np.sin(2 * np.pi * 0.04)
        spectrum = spectrum * (1 + np.sin(np.pi / 2 * np.clip(side, -1, 1)))[:, None]
    own = amplitude[row, column]
    products = own * own.swapaxes(-1, -2).conj() * jnp.fft.ifft2(spectrum)[rows, columns]
    products += (columns == 0) * jnp.fft.ifft(background.ravel())[rows]
    return jnp.where(parts == 0, products.real, parts * products.imag) / (1 + is_complex)


def data_covariance(numbers, is_complex, texture):
    amplitude = texture.envelope * jnp.exp(1j * texture.phase)
    image = image_covariance(numbers, is_complex, texture.spectrum, amplitude, texture.background)
    return image + texture.noise_variance / (1 + is_complex) * np.eye(numbers.shape[-1])


def tile_log_density(tile):
    data, covariance = tile
    return multivariate_normal.logpdf(data, 0 * data, covariance)


def prior_sites(density):
    sites = jax.jit(lambda: latent_values(handlers.seed(density, 0)))()
    return sites | {"signal_variance": 1.3, "noise_variance": 0.05, "background_variance": 0.2}


def latent_values(model):
    sites = handlers.trace(model).get_trace()
    return {name: site["value"] for name, site in sites.items() if not site["is_observed"]}


def test_the_likelihood_and_its_gradient_are_the_sums_of_dense_tiles(scan, double_precision):
    bound = Speckle().bind(scan)
    density, is_complex = jax.device_put(bound.model), np.iscomplexobj(scan.data)
    points = bound.model.view.tiles.points
    table = np.array([points.parts, points.rows, points.columns, points.used])
    slots = table.transpose(1, 3, 0, 2).reshape(-1, 4, table.shape[2])
    tiles = [tile[:3, tile[3] > 0] for tile in slots if tile[3].any()]
    assert 64 < len(tiles) < 96 < len(slots)
    assert sorted(np.hstack(tiles).T.tolist()) == live_numbers(scan, scan.mask).T.tolist()

    def dense(sites):
        texture, total = density.texture(sites), 0
        for size in {tile.shape[1] for tile in tiles}:
            numbers = np.stack([tile for tile in tiles if tile.shape[1] == size], axis=1)
            data = values_at(scan.data / bound.scale, numbers)
            covariances = data_covariance(numbers, is_complex, texture)
            # In turn: jaxlib can deadlock when batched factorisations run at the same time.
            total += jax.lax.map(tile_log_density, (data, covariances)).sum()
        return total + sum(compute_log_probs(density, (), {}, sites)[0][name] for name in sites)

    sites = prior_sites(density)
    value, gradient = jax.jit(jax.value_and_grad(lambda s: log_density(density, (), {}, s)[0]))(
        sites
    )
    expected, slopes = jax.jit(jax.value_and_grad(dense))(sites)
    np.testing.assert_allclose(value, expected, 1e-10, equal_nan=False)
    for name in sites:
        np.testing.assert_allclose(gradient[name], slopes[name], 1e-7, 1e-7, equal_nan=False)


def test_the_preconditioner_is_the_sum_of_dense_conditionals(scan, double_precision):
    density, is_complex = Speckle().bind(scan).model, np.iscomplexobj(scan.data)
    near, shape = (
        Neighbourhoods.of(density.view.mask, is_complex),
        (1 + is_complex, *scan.image_shape),
    )
    assert near.count > 1
    residual = scan.data * density.view.mask

    @jax.jit
    def preconditioned(density, near, sites):
        texture = density.texture(sites)
        tables, amplitude = density.view.lag_tables(texture), texture.amplitude()
        return near.preconditioner(tables, density.view.field_shape, amplitude, shape[0])(
            residual
        ), texture

    found, texture = preconditioned(density, near, prior_sites(density))
    numbers = live_numbers(scan, scan.mask)
    covariance = np.asarray(jax.jit(lambda t: data_covariance(numbers, is_complex, t))(texture))
    flat, values = np.ravel_multi_index(numbers, shape), values_at(residual, numbers)
    expected, earlier = np.zeros(len(flat)), []
    for members in near.places.reshape(-1, near.places.shape[-1]):
        given, own = (np.searchsorted(flat, m[m < np.prod(shape)]) for m in np.split(members, [-8]))
        assert set(given) <= set(earlier)
        earlier.extend(own)
        # p(own | given) is p(own, given) / p(given).
        for sign, some in ((1, np.append(given, own)), (-1, given)):
            expected[some] += sign * np.linalg.solve(covariance[np.ix_(some, some)], values[some])
    assert sorted(earlier) == list(range(len(flat)))
    # It is applied in single precision.
    tolerance = 1e-5 * np.abs(expected).max()
    np.testing.assert_allclose(values_at(np.asarray(found), numbers), expected, atol=tolerance)


@pytest.mark.proofs
@pytest.mark.filterwarnings("ignore:.*is a bad line:sparsescan.ReliabilityWarning")  # on purpose
def test_a_fit_gives_the_mean_and_draws_of_the_dense_posterior(scan):
    fit = ss.fit(scan, "speckle", method="map", num_samples=199, tolerance=1e-8)
    maps = {name: values.values for name, values in fit.idata["model_maps"].items()}
    assert maps["phase"].std() > 0.5
    is_complex, scale = np.iscomplexobj(scan.data), Speckle().bind(scan).scale
    seen, unseen = live_numbers(scan, scan.mask), live_numbers(scan, ~scan.mask)
    numbers, count = np.hstack([seen, unseen]), seen.shape[1]
    with jax.enable_x64(True):
        prior = scale**2 * np.asarray(
            jax.jit(lambda *texture: image_covariance(numbers, is_complex, *texture))(
                np.fft.ifftshift(10 ** (maps["spectrum_db"] / 10)),
                10 ** (maps["envelope_db"] / 20) * np.exp(1j * maps["phase"]),
                np.fft.ifftshift(10 ** (maps["background_db"] / 10)),
            )
        )
    noise = fit.idata["constant_data/noise_variance"].item() / (1 + is_complex)
    gain = np.linalg.solve(prior[:count, :count] + noise * np.eye(count), prior[:count]).T
    mean, covariance = gain @ values_at(scan.data, seen), prior - gain @ prior[:count]
    np.testing.assert_allclose(values_at(fit.map, numbers), mean, atol=1e-5 * scale)

    draws = fit.idata["image_draws/image"].values[0]
    deviations = values_at(draws @ [1, 1j] if is_complex else draws, numbers) - mean
    white = scipy.linalg.solve_triangular(np.linalg.cholesky(covariance), deviations.T, lower=True)
    for part in np.split(white, [count]):
        assert_mean_matches(np.mean(part**2, axis=0)[None], 1)
    # Products of two draws have mean square tr C². With tr C, that leaves only C = I.
    products = (white.T @ white)[np.triu_indices(len(draws), 1)] / np.sqrt(len(white))
    assert_mean_matches(np.stack([products, products**2], axis=1)[None], [0, 1])
