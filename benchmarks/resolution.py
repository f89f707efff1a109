"""Olafsson's experiment: the fast impulse response against the exact one, on spiral fMRI.

python benchmarks/resolution.py [accuracy] [aliasing] [speed] [memory]
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.sparse
from common import extra_file, fastest, in_new_process, publish, run_parts, timed
from matplotlib.figure import Figure

import sparsescan as ss
from sparsescan.inference.impulses.responses import Impulses
from sparsescan.linalg.fourier import offsets
from sparsescan.resolution import ResolutionMap, fwhm, resolution_map, weights_for_fwhm

DOCS = Path(__file__).parent.parent / "docs"
FIELD_MAP = "mri/brain_fieldmap_128.npz"
SIZE = 64
WIDTHS = {"real": 1.35, "imag": 1.5}


def real_head():
    """The measured field map and magnitude at half their size. R2* was not measured."""
    stored = np.load(extra_file(FIELD_MAP))
    magnitude, field = (
        stored[name].reshape(SIZE, 2, SIZE, 2).mean(axis=(1, 3), dtype=float)
        for name in ("magnitude", "fieldmap_hz")
    )
    magnitude /= magnitude.max()
    head = scipy.ndimage.binary_fill_holes(magnitude > 0.1)
    rates = head * (20 + 2j * np.pi * field)
    return ss.scans.simulate_fmri(SIZE, magnetisation=head * magnitude, rate_map=rates)


def object_grid(scan, step):
    """Every `step`th row and column where |f| is above a tenth of its peak, edges included."""
    pixels = np.argwhere(np.abs(scan.weights) > 0.1 * np.abs(scan.weights).max())
    return pixels[(pixels % step == 0).all(axis=1)]


def paper_model(scan, step):
    return ss.models.Roughness(*weights_for_fwhm(scan, *WIDTHS.values(), object_grid(scan, step)))


def dense_factor(scan, model):
    """The stacked AᴴA from the explicit sum, and the Cholesky factor of the penalised matrix."""
    places = np.stack(np.meshgrid(*map(offsets, scan.shape), indexing="ij")).reshape(2, -1)
    times = scan.times.reshape(-1, 1)
    exponent = times * scan.rate_map.ravel() + 2j * np.pi * (scan.trajectory[0] @ places)
    matrix = times * scan.weights.ravel() * np.exp(-exponent) / SIZE
    gram = matrix.conj().T @ matrix
    stacked = np.block([[gram.real, -gram.imag], [gram.imag, gram.real]])
    step = np.roll(np.eye(SIZE), 1, axis=0) - np.eye(SIZE)
    bend = scipy.sparse.kronsum(step.T @ step, step.T @ step)
    penalty = scipy.sparse.block_diag([model.beta_real * bend, model.beta_imag * bend])
    penalised = np.asarray(stacked + penalty).T
    return stacked, scipy.linalg.cho_factor(penalised, overwrite_a=True, check_finite=False)


def dense_widths(stacked, factor, pixels):
    widths = {}
    for index, part in enumerate(WIDTHS):
        sides = stacked[index * SIZE**2 + pixels @ [SIZE, 1]].T
        solved = scipy.linalg.cho_solve(factor, sides, check_finite=False)
        images = solved.T.reshape(-1, 2, SIZE, SIZE)[:, index]
        widths[part] = np.array([fwhm(*pair) for pair in zip(images, pixels, strict=True)])
    return widths


def accuracy():
    rows, figure = [], Figure(figsize=(13, 5), layout="constrained")
    scans = {"simulated": ss.scans.simulate_fmri(SIZE)}
    if extra_file(FIELD_MAP):
        scans["real field map"] = real_head()
    grid = figure.subplots(len(scans), 5, squeeze=False)
    for axes, (name, scan) in zip(grid, scans.items(), strict=True):
        model, pixels = paper_model(scan, 8), object_grid(scan, 2)
        exact = dense_widths(*dense_factor(scan, model), pixels)
        maps = {m: resolution_map(scan, model, pixels, m) for m in ("fast", "circulant")}
        for method, found in maps.items():
            for part, truth in exact.items():
                errors = np.abs(getattr(found, f"fwhm_{part}") - truth)
                rows.append(
                    {
                        "Maps": name,
                        "Method": method,
                        "Part": part,
                        "Pixels": len(pixels),
                        "Mean exact FWHM": truth.mean(),
                        "Mean error": errors.mean(),
                        "Largest error, %": 100 * (errors / truth).max(),
                        "Pixels over 5%": int(np.sum(errors > 0.05 * truth)),
                    }
                )
        draw_row(axes, name, scan, exact, maps)
    publish("accuracy", rows)
    figure.savefig(DOCS / "images" / "resolution.png", dpi=70)


def aliasing():
    """Spirals with shots left out, against conjugate gradients, which the tests hold to dense."""
    rows, full = [], ss.scans.simulate_fmri(40, shots=6)
    path = ss.scans.spiral_trajectory(40, shots=8)
    scans = {
        "fMRI, 3 of 6 shots": replace(full, mask=np.indices(full.mask.shape)[0] % 2 == 0),
        "plain, 4 of 8 shots": ss.NonCartesianKSpace(path[::2, :, 0] + 1, path[::2], (40, 40)),
        "plain, 2 of 8 shots": ss.NonCartesianKSpace(path[::4, :, 0] + 1, path[::4], (40, 40)),
        "8 coils, every third row": ss.KSpace(
            ss.scans.simulate_head(40, coils=8).data,
            (np.arange(40) % 3 == 2) | (np.abs(offsets(40)) < 4),
        ),
    }
    for name, scan in scans.items():
        impulses = Impulses(scan)
        pixels = impulses.grid(64)
        weights = np.array(weights_for_fwhm(scan, 1.6, 1.8, pixels[::4]))
        maps = [impulses.resolution(pixels, weights, m) for m in ("exact", "patch", "fast")]
        exact, *others = (np.array([one.fwhm_real, one.fwhm_imag]) for one in maps)
        patch, fast = (100 * np.abs(one / exact - 1).max() for one in others)
        rows.append(
            {
                "Scan": name,
                "Pixels": len(pixels),
                "Patch alone, %": patch,
                "Fast, %": round(fast, 2),
            }
        )
    publish("aliasing", rows)


def draw_row(axes, name, scan, exact, maps):
    def image(values):
        found = maps["fast"]
        return ResolutionMap(found.pixels, *[values] * 4, found.inside).image()

    def difference(method):
        errors = [np.abs(getattr(maps[method], f"fwhm_{p}") - exact[p]) for p in exact]
        return image(np.max(errors, axis=0))

    errors = {"cmap": "magma", "vmin": 0, "vmax": 0.2}
    panels = [
        (f"|f|, {name}", np.abs(scan.weights), {"cmap": "gray"}),
        ("Off-resonance, Hz", scan.rate_map.imag / (2 * np.pi), {"cmap": "cividis"}),
        ("Exact FWHM, real part", image(exact["real"]), {}),
        ("|circulant − exact|, pixels", difference("circulant"), errors),
        ("|fast − exact|, pixels", difference("fast"), errors),
    ]
    for axis, (title, values, options) in zip(axes, panels, strict=True):
        axis.figure.colorbar(axis.imshow(values, **options), shrink=0.8)
        axis.set(title=title, xticks=[], yticks=[])


def speed():
    scan = ss.scans.simulate_fmri(SIZE)
    model, grid = paper_model(scan, 4), object_grid(scan, 4)
    dense, setup = timed(dense_factor, scan, model)
    rows = []
    resolution_map(scan, model, grid[:1], "exact")  # compile
    for pixels in (grid[len(grid) // 2][None], object_grid(scan, 8), grid):

        def run(method, pixels=pixels):
            return resolution_map(scan, model, pixels, method)

        seconds = {"dense": setup + timed(dense_widths, *dense, pixels)[1]}
        if pixels is not grid:  # the finest grid would take minutes
            seconds["exact"] = timed(run, "exact")[1]
        seconds |= {m: fastest(lambda m=m: run(m)) for m in ("fast", "circulant")}
        rows += [
            {
                "Pixels": len(pixels),
                "Method": method,
                "Seconds": value,
                "Times quicker than dense": seconds["dense"] / value,
                "Times quicker than exact": seconds["exact"] / value if "exact" in seconds else "–",
            }
            for method, value in seconds.items()
        ]
    publish("speed", rows)


def large_map(keep_responses):
    scan = ss.scans.simulate_fmri(256, shots=16)
    model, grid = ss.models.Roughness(1e-4, 2e-4), object_grid(scan, 5)
    pixels = grid[np.linspace(0, len(grid) - 1, 1000).astype(int)]
    function = ss.resolution.local_impulse_responses if keep_responses else resolution_map
    return function.__name__, timed(function, scan, model, pixels)[1]


def memory():
    rows = []
    for keep_responses in (False, True):
        (name, seconds), peak = in_new_process(large_map, keep_responses)
        rows.append({"Function": f"`{name}`", "Seconds": seconds, "Peak memory, GB": peak})
    publish("memory", rows)


if __name__ == "__main__":
    run_parts(accuracy, aliasing, speed, memory)
