"""Series: what the frames gain from each other, what a lesion keeps, and how the cost grows."""

import tempfile
import time
from pathlib import Path

import numpy as np
from common import extra_kspaces, in_new_process, publish, run_parts
from mri import PENALTIES, run_bart

import sparsescan as ss

# Wavelets and total variation that are sparse jointly over the frames, and local low rank.
JOINT = [
    f"{kind}:{factor * weight}"
    for kind, weight in (("W:3:32", 1e-2), ("T:3:32", 1e-1), ("L:3:3", 1e-3))
    for factor in (0.3, 1, 3)
]


def error(series: ss.Series, images: np.ndarray) -> float:
    return ss.metrics.nrmse(series.scored(series.complete(images)), series.scored(series.truth))


def bart_errors(series: ss.Series, penalties: list[str]) -> list[float]:
    frames, rows, columns = series.image_shape
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "k.hdr").write_text(f"# Dimensions\n{rows} {columns} 1 1 1 {frames}\n")
        series.data.swapaxes(1, 2).astype(np.complex64).tofile(Path(folder, "k.cfl"))
        run_bart(folder, "ones", 2, rows, columns, "maps")
        errors = []
        for penalty in penalties:
            run_bart(folder, "pics", "-S", "-d0", "-i100", "-R", penalty, "k", "maps", "x")
            images = np.fromfile(Path(folder, "x.cfl"), np.complex64).reshape(-1, columns, rows)
            errors.append(min(error(series, sign * images.swapaxes(1, 2)) for sign in (1, -1)))
    return errors


def row_of(method: str, fit: ss.Fit) -> dict:
    series = fit.scan
    return {
        "method": method,
        "NRMSE": fit.error(),
        "90% coverage": series.coverage(*fit.predictive_interval(0.9), series.truth),
        "passes diagnose": fit.diagnose().ok,
    }


def echoes() -> None:
    kspaces = {"simulated head": ss.scans.simulate_dynamic_head(128, 4).data}
    rows = []
    for title, kspace in (kspaces | extra_kspaces(echoes="phantom_gre_3echo_1coil_256")).items():
        series = ss.Series(map(ss.KSpace, kspace)).undersample(0.43)
        found = [
            {
                "method": f"BART {way}, best of {len(tried)}",
                "NRMSE": min(bart_errors(series, tried)),
            }
            for way, tried in (("frame by frame", PENALTIES), ("jointly", JOINT))
        ]
        found.append(row_of("lorentzian-patches jointly", ss.fit(series, progress=False)))
        rows += [{"series": title} | row for row in found]
    publish("series-echoes", rows)


def lesion() -> None:
    size, frames = 128, 8
    inside = np.hypot(*(np.indices((size, size)).T - (3 * size // 8, size // 2)).T) <= size / 32

    def course(images: np.ndarray) -> np.ndarray:
        return np.abs(images[:, inside]).mean(axis=1)

    truth = course(ss.scans.simulate_dynamic_head(size, frames, noise=0).direct_image())
    series = ss.scans.simulate_dynamic_head(size, frames).undersample(0.3)
    fit = ss.fit(series, progress=False)
    low, mean, high = fit.derive(course).quantile([0.05, 0.5, 0.95], ("chain", "draw")).values
    print(row_of("jointly", fit), fit.summary(), fit.idata["sample_stats"].sizes, sep="\n")
    columns = {"true": truth, "zero-filled": course(series.direct_image()), "median": mean}
    columns |= {"5%": low, "95%": high, "covered": (low <= truth) & (truth <= high)}
    rows = [
        {"frame": t} | {name: one[t].item() for name, one in columns.items()} for t in range(frames)
    ]
    publish("series-lesion", rows)


def speckle() -> None:
    liver = ss.datasets.load("mouse-liver", frame="all")
    cases = {
        "liver": ss.Series(ss.RFSamples(frame.data[600:856]) for frame in liver),
        "simulated, correlation 0.9": ss.scans.simulate_vessel_series(256, 128, 4),
    }
    rows = []
    for name, full in cases.items():
        series = full.undersample(0.2)
        fit = ss.fit(series, method="map")
        alone = error(series, np.array([ss.fit(frame, method="map").map for frame in series]))
        found = fit.summary().loc["frame_correlation", "mode"]
        row = {"series": name, "correlation found": found, "NRMSE frame by frame": alone}
        rows.append(row | row_of("", fit) | {"ratio": fit.error() / alone})
        del rows[-1]["method"]
    publish("series-speckle", rows)


def short_fit(frames: int) -> tuple[float, float]:
    """Processor seconds once compiled, with enough draws to fill `image_memory` at 30 frames."""
    series = ss.scans.simulate_dynamic_head(256, frames).undersample(0.3)
    ss.fit(series, num_chains=1, num_warmup=1, num_samples=1, progress=False)
    began = time.process_time()
    fit = ss.fit(series, num_warmup=1, num_samples=17, progress=False)
    seconds = time.process_time() - began
    with tempfile.TemporaryDirectory() as folder:
        fit.predictive_interval()
        fit.save(Path(folder, "fit.nc"))
    return seconds, float(fit.idata["sample_stats/n_steps"].mean())


def growth() -> None:
    rows = []
    for frames in (3, 30):
        (seconds, steps), memory = in_new_process(short_fit, frames)
        rows.append({"frames": frames, "processor seconds": seconds, "a frame": seconds / frames})
        rows[-1] |= {"leapfrog steps a draw": steps, "GB": memory}
    publish("series-growth", rows)


if __name__ == "__main__":
    run_parts(echoes, lesion, speckle, growth)
