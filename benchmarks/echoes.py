"""Sparse Bayesian learning and speckle: the paper's Table 1, and time and memory."""

import numpy as np
import pandas as pd
from common import RF_IMAGES, cold_fit, fastest, projected, publish, rf_crop, run_parts

import sparsescan as ss
from sparsescan.inference.optimise import tmsbl

BASELINES = ("direct", "irls-prior", "omp", "sas-irls", "basis-pursuit")


def table() -> None:
    """SSIM (PSNR) on 1032×64 crops. An asterisk marks a solver that stopped short."""
    rows, ranks = [], []
    for name in RF_IMAGES:
        rf = rf_crop(name, 1032, 64)
        for share in (0.1, 0.2, 0.3, 0.4):
            scan = projected(rf, share)
            results = {method: ss.baselines.reconstruct(scan, method) for method in BASELINES}
            images = {
                method: (result.image, result.converged) for method, result in results.items()
            }
            for model in ("sbl", "speckle"):
                fit = ss.fit(scan, model, method="map", num_samples=1)
                images[model] = fit.map, fit.diagnose().ok
            scores = {
                method: (ss.metrics.ssim(image, rf), ss.metrics.psnr(image, rf))
                for method, (image, _) in images.items()
            }
            cells = {
                m: f"{ssim:.3f} ({psnr:.1f}){'*' * (not images[m][1])}"
                for m, (ssim, psnr) in scores.items()
            }
            rows.append({"image": name, "share": share, **cells})
            ranks.append(pd.DataFrame(scores, ["SSIM", "PSNR"]).rank(axis=1, ascending=False))
            print(rows[-1], flush=True)
    publish("echoes-table", rows)
    order = (sum(ranks) / len(ranks)).T.sort_values("PSNR").add_prefix("mean rank by ")
    publish("echoes-order", order.rename_axis("method").reset_index())


def plain_msbl(scan: ss.RFProjections, steps: int) -> None:
    """M-SBL's update, written plainly in NumPy."""
    data, matrix, sources = scan.data / scan.rms, scan.matrix, np.ones(scan.matrix.shape[1])
    for _ in range(steps):
        weighted = matrix * sources
        gain = np.linalg.solve(weighted @ matrix.T + 1e-3 * np.eye(len(matrix)), weighted)
        unexplained = 1 - np.sum(gain * matrix, axis=0)
        sources = np.mean((gain.T @ data) ** 2, axis=1) + sources * unexplained


def iteration() -> None:
    """T-MSBL beside plain M-SBL, at 1032×256 and 40%."""
    scan, steps = projected(rf_crop("livers", 1032, 256), 0.4), 20
    data, matrix = scan.data / scan.rms, scan.matrix

    def ours() -> None:
        start = {"sources": np.ones(matrix.shape[1]), "noise": 1e-3, "line_covariance": np.eye(256)}
        tmsbl.learn(
            data, matrix, **start, learned=set(start), eta=2, tolerance=0, max_iterations=steps
        )

    peer, own = (
        1e3 * fastest(method) / steps for method in (lambda: plain_msbl(scan, steps), ours)
    )
    publish("echoes-iteration", [{"T-MSBL, ms": own, "plain M-SBL, ms": peer, "ratio": own / peer}])


def timed_fits(name: str, cases: list[tuple[ss.scans.Scan, str, dict]]) -> None:
    rows = []
    for scan, model, options in cases:
        settings = ", ".join(f"{key}={value}" for key, value in options.items()) or "defaults"
        rows.append(
            {
                "scan": repr(scan)[1:-1],
                "model": model,
                "settings": settings,
                **cold_fit(scan, model, **options),
            }
        )
    publish(name, rows)


def modes() -> None:
    scans = [
        projected(rf_crop("livers", 1032, 256), 0.4),
        ss.RFSamples(rf_crop("liver", 256, 128)).undersample(0.4),
        ss.RFSamples(rf_crop("beef", 2048, 241)).undersample(0.4),
    ]
    timed_fits("speckle-modes", [(scan, "speckle", {"method": "map"}) for scan in scans])


def posteriors() -> None:
    large, small = rf_crop("livers", 1032, 256), rf_crop("liver", 256, 64)
    scans = [projected(small, 0.4), projected(large, 0.1)]
    cases = [(scan, model, {}) for scan in scans for model in ("sbl", "speckle")]
    masked = ss.RFSamples(rf_crop("liver", 256, 128)).undersample(0.4)
    timed_fits("echoes-posteriors", [(masked, "speckle", {}), *cases])


def large_posteriors() -> None:
    scan = projected(rf_crop("livers", 1032, 256), 0.4)
    timed_fits("echoes-large", [(scan, "speckle", {}), (scan, "sbl", {})])


if __name__ == "__main__":
    run_parts(table, iteration, modes, posteriors, large_posteriors)
