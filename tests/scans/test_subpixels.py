"""The finer grid, its blur, and when it is used. Objects have k-space in closed form."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.special
from helpers import complex_normal
from problems import problem_of, scan_of

import sparsescan as ss
from sparsescan.linalg.fourier import offsets, to_kspace
from sparsescan.models import Lorentzian, TotalVariation, filters
from sparsescan.scans.calibration.sharpness import estimate_blur, has_edges_between_pixels

PATCHES = Lorentzian(filters=filters.dct(3))
SIZE = 96


def discs(seed):
    """Each one's row, column, radius and brightness."""
    rng = np.random.default_rng(seed)
    inner = np.column_stack([rng.uniform(-20, 20, (8, 2)), rng.uniform(2, 9, 8), rng.random(8)])
    return [(0.3, -0.2, 40.0, 1.0), *inner]


def of_object(seed, blur=0.0):
    down, along = np.meshgrid(offsets(SIZE) / SIZE, offsets(SIZE) / SIZE, indexing="ij")
    k = np.hypot(down, along) + 1e-12
    spectrum = sum(
        height
        * radius
        * scipy.special.j1(2 * np.pi * radius * k)
        / k
        * np.exp(-2j * np.pi * (down * row + along * column))
        for row, column, radius, height in discs(seed)
    )
    return spectrum * np.exp(-2 * (np.pi * blur * k) ** 2) / SIZE


def of_drawing(seed):
    down, along = offsets(SIZE)[:, None], offsets(SIZE)
    return to_kspace(sum(h * (np.hypot(down - r, along - c) < a) for r, c, a, h in discs(seed)))


def scanned(kspace, seed=0, pattern="rows", noise=0.005):
    data = kspace + noise * complex_normal(np.random.default_rng(seed), kspace.shape)
    mask = ss.scans.variable_density_rows(SIZE, 0.45, seed=seed)[:, None] & np.ones(SIZE, bool)
    if pattern == "points":
        mask = ss.scans.variable_density_points(kspace.shape, 0.45, seed=seed)
    return ss.KSpace(
        data, mask.T if pattern == "columns" else mask, truth=ss.KSpace(data).direct_image()
    )


@pytest.mark.parametrize("kind", ["refined rows", "refined columns", "refined coils"])
def test_the_image_holds_the_sites_waves_that_the_scan_can_see_each_blurred(kind):
    problem = problem_of(kind)
    site, grid = np.random.default_rng(0).normal(size=problem.shape), problem._subpixels

    def resampling(size, finer):
        waves = offsets(size)
        gains = np.exp(-2 * (np.pi * 0.4 * (finer > size) * waves / size) ** 2)
        gaps = np.arange(size)[:, None] / size - np.arange(finer) / finer
        return np.exp(2j * np.pi * gaps[..., None] * waves) @ gains / finer

    down, along = map(resampling, scan_of(kind).image_shape, problem.shape[1:])
    expected = down @ (grid.phase * (site[0] + 1j * site[1])) @ along.T
    np.testing.assert_allclose(problem.to_image(site), problem.scale * expected, atol=1e-12)


@pytest.mark.parametrize("pattern", ["rows", "columns", "points"])
@pytest.mark.parametrize("seed", range(4))
def test_a_drawn_phantom_is_told_from_an_object(pattern, seed):
    assert has_edges_between_pixels([scanned(of_drawing(seed), seed, pattern).problem()])
    assert not has_edges_between_pixels([scanned(of_object(seed), seed, pattern).problem()])


@pytest.mark.parametrize("blur", [0.0, 0.3, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_the_blur_is_recovered(blur, seed):
    found = estimate_blur([scanned(of_object(seed, blur), seed).problem()])
    assert found**2 == pytest.approx(blur**2, abs=0.03)


def test_noise_shows_no_blur():
    assert estimate_blur([scanned(np.zeros((SIZE, SIZE))).problem()]) == 0


@pytest.mark.parametrize(
    ("model", "make", "pattern", "shape"),
    [
        (PATCHES, of_object, "rows", (120, 96)),
        (PATCHES, of_object, "columns", (96, 120)),
        (PATCHES, of_object, "points", (120, 120)),
        (PATCHES, of_drawing, "rows", (96, 96)),
        (replace(PATCHES, subpixels=True), of_drawing, "rows", (120, 96)),
        (replace(PATCHES, subpixels=False), of_object, "rows", (96, 96)),
        (TotalVariation(), of_object, "rows", (96, 96)),
        (Lorentzian(subpixels=True), of_object, "rows", (120, 96)),
    ],
)
def test_the_grid_suits_the_scan_unless_it_is_chosen(model, make, pattern, shape):
    bound = model.bind(scanned(make(0), pattern=pattern))
    assert bound.model.problem.shape == (2, *shape)
    note = f"modelled on {shape[0]}×{shape[1]} subpixels"
    assert (note in " ".join(bound.notes)) == (shape != (SIZE, SIZE))


def test_a_complete_scan_keeps_its_grid_and_a_series_shares_one():
    full = ss.KSpace(scanned(of_object(0)).predict(scanned(of_object(0)).truth))
    assert PATCHES.bind(full).model.problem.shape == (2, SIZE, SIZE)
    series = ss.Series([full, scanned(of_object(0), pattern="columns")])
    assert PATCHES.bind(series).model.problem.shape == (2, 2, SIZE, 120)


def test_subpixels_are_refused_where_they_mean_nothing():
    with pytest.raises(ss.InputError, match="for Cartesian MRI"):
        Lorentzian(subpixels=True).bind(scan_of("rf"))
    with pytest.raises(ss.InputError, match="True, False or None"):
        Lorentzian(subpixels=2)


def test_subpixels_lower_the_error_on_an_object():
    scan = scanned(of_object(0))
    fine, plain = (
        ss.fit(scan, replace(PATCHES, subpixels=choice), method="map") for choice in (None, False)
    )
    assert fine.map.shape == scan.image_shape
    assert fine.error() < 0.9 * plain.error()
