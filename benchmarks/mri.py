"""The MRI models beside BART, whose weight is tuned on the true image."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import brain, extra_kspaces, fastest, in_new_process, publish, run_parts, timed

import sparsescan as ss

PENALTIES = [f"W:3:0:{weight}" for weight in (3e-4, 1e-3, 3e-3, 1e-2)]
PENALTIES += [f"T:3:0:{weight}" for weight in (3e-3, 1e-2, 3e-2, 1e-1)]


def run_bart(folder: str, *arguments: object) -> None:
    subprocess.run(["bart", *map(str, arguments)], cwd=folder, check=True, capture_output=True)


def bart_sweep(scan: ss.KSpace) -> tuple[float, list[float]]:
    """The least error of `bart pics` over wavelet and TV weights, and each run's seconds."""
    coils = scan.data.reshape(-1, *scan.image_shape)
    with tempfile.TemporaryDirectory() as folder:
        bart = partial(run_bart, folder)

        def load(name: str) -> np.ndarray:
            values = np.fromfile(Path(folder, f"{name}.cfl"), np.complex64)
            return np.moveaxis(values.reshape(*scan.image_shape, -1, order="F"), -1, 0)

        ss.export(scan.data, Path(folder, "kspace.cfl"))
        if len(coils) > 1:
            bart("ecalib", "-m1", "-r20", "-c0.5", "kspace", "maps")
        else:
            bart("ones", 2, *scan.image_shape, "maps")
        errors, seconds = [], []
        for penalty in PENALTIES:
            seconds.append(
                timed(bart, "pics", "-S", "-d0", "-i100", "-R", penalty, "kspace", "maps", "image")[
                    1
                ]
            )
            peer = ss.KSpace(coils, scan.mask, sensitivities=load("maps"))
            # The sign of BART's centred FFT depends on the size.
            errors.append(min(error(peer, sign * load("image")[0], scan.truth) for sign in (1, -1)))
    return min(errors), seconds


def error(scan: ss.KSpace, image: np.ndarray, truth: np.ndarray) -> float:
    return ss.metrics.nrmse(np.abs(scan.complete(image)), np.abs(truth))


def default_posterior(scan: ss.KSpace) -> dict:
    fit, seconds = timed(ss.fit, scan, progress=False)
    diagnosis = fit.diagnose()
    return {
        "NRMSE": fit.error(),
        "90% coverage": scan.coverage(*fit.predictive_interval(0.9), scan.truth),
        "passes diagnose": diagnosis.ok,
        "least scalar ESS": diagnosis.figures["smallest scalar ESS"],
        "seconds": seconds,
    }


def default_modes(scan: ss.KSpace) -> list[dict]:
    rows = []
    for state in ("compiling included", "compiled"):
        fit, seconds = timed(ss.fit, scan, method="map")
        row = {"NRMSE": fit.error(), "seconds": seconds, "passes diagnose": fit.diagnose().ok}
        rows.append({"method": f"lorentzian-patches MAP, {state}"} | row)
    return rows


def beside_bart(scan: ss.KSpace) -> tuple[list[dict], float]:
    """Rows for BART and the default posterior, and the seconds of BART's quickest run."""
    least, seconds = bart_sweep(scan)
    posterior, memory = in_new_process(default_posterior, scan)
    rows = [
        {
            "method": "zero-filled",
            "NRMSE": ss.metrics.nrmse(
                np.abs(scan.calibrated().complete(0 * scan.truth)), np.abs(scan.truth)
            ),
        },
        {"method": "BART, best of 8 weights", "NRMSE": least, "seconds": sum(seconds)},
        {"method": "lorentzian-patches, compiling included", **posterior, "GB": memory},
    ]
    for row in rows[1:]:
        row["time / BART's sweep"] = row["seconds"] / sum(seconds)
    return rows, min(seconds)


def quality() -> None:
    scan = brain()
    rows, one_run = beside_bart(scan)

    def columns() -> ss.Fit:
        return ss.fit(scan, "lorentzian-columns", method="map")

    seconds = fastest(columns)
    rows.append(
        {
            "method": "lorentzian-columns MAP, compiled",
            "NRMSE": columns().error(),
            "seconds": seconds,
        }
    )
    rows.append({"method": "BART's quickest single run", "seconds": one_run})
    publish("mri", rows)


def modes() -> None:
    scan = brain()
    sweep, rows = sum(bart_sweep(scan)[1]), in_new_process(default_modes, scan)[0]
    publish("mri-modes", [row | {"time / BART's sweep": row["seconds"] / sweep} for row in rows])


def coils() -> None:
    kspaces = {"phantom": ss.datasets.load("twix-phantom").data}
    rows = []
    for title, kspace in (kspaces | extra_kspaces(brain="brain_ax_gre_16coil_128")).items():
        kept = ss.scans.variable_density_rows(kspace.shape[1], 1 / 3, centre=10)
        scan = ss.KSpace(kspace, kept, truth=ss.KSpace(kspace).direct_image())
        rows += [{"scan": f"{title}, {len(kspace)} coils"} | row for row in beside_bart(scan)[0]]
    publish("mri-coils", rows)


def kernels() -> None:
    """Effective image draws a second, warm-up included, once compiled."""
    full = ss.datasets.load("brain")
    scan, rows = ss.KSpace(full.data[96:160, 96:160]).undersample(0.43), []
    for kernel in ("gibbs", "nuts"):
        options = {"kernel": kernel, "num_chains": 2, "progress": False}
        ss.fit(scan, num_samples=1, **options)
        fit, seconds = timed(ss.fit, scan, num_samples=200, **options)
        median = float(fit.idata["image_convergence/ess_bulk"].median())
        steps = float(fit.idata["sample_stats/n_steps"].mean())
        rows.append(
            {
                "kernel": kernel,
                "steps a draw": steps,
                "median pixel ESS": median,
                "ESS a second": median / seconds,
            }
        )
    publish("mri-kernels", rows)


def priors() -> None:
    """Whether cross-validation, which never sees the truth, ranks the priors as their errors do."""
    names = ["lorentzian-patches", "lorentzian", "total-variation", "wavelet"]
    short = {"num_chains": 1, "num_warmup": 40, "num_samples": 50, "progress": False}
    scans, rows = {"brain": brain()}, []
    files = {n: f"phantom_{n}_1coil_256" for n in ("tubes_gre_3T", "grid_gre_7T", "gre_3echo")}
    for name, kspace in extra_kspaces(**files).items():
        scans[name] = ss.KSpace(kspace.reshape(-1, 256, 256)[0]).undersample(0.43)
    for title, scan in scans.items():
        table = ss.compare(scan, names, **short)
        table["true NRMSE"] = [ss.fit(scan, name, **short).error() for name in table.index]
        table = table.reset_index().assign(scan=title).rename(columns={"error": "held-out NRMSE"})
        rows += table[
            ["scan", "model", "elpd_diff", "dse", "held-out NRMSE", "true NRMSE"]
        ].to_dict("records")
        publish("mri-priors", rows)


if __name__ == "__main__":
    run_parts(quality, modes, coils, kernels, priors)
