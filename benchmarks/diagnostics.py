"""How often the checks of the data find damage or raise a false alarm; the convergence maps beside
ArviZ's; the report's cost; and `compare` beside the true errors.
"""

import itertools
import tempfile
from collections import defaultdict
from pathlib import Path

import arviz_stats
import numpy as np
import xarray as xr
from common import RF_IMAGES, publish, rf_crop, run_parts, timed
from damage import DAMAGE, FAMILIES, clean_scans, damaged, small_clean_scans

import sparsescan as ss
from sparsescan.diagnostics.convergence import convergence_maps
from sparsescan.diagnostics.data.checks import check_data
from sparsescan.diagnostics.misfit import misfit_table, why_unchecked

# The limits were set on seeds 0 to 29.
SEEDS = range(30, 40)
# Each kind of damage meets one in this many of the scans, and a different few at each seed.
DAMAGED_ONE_IN = 10


def detection() -> None:
    """For each kind of damage: named as a problem, and (in brackets) as a harmless note."""
    outcomes: dict[tuple[str, str], list[tuple[bool, bool]]] = defaultdict(list)
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        for number, (family, name, scan) in enumerate(clean_scans(seed)):
            alarms = [one.message for one in check_data(scan) if one.harmful]
            outcomes["none: false alarms", family].append((bool(alarms), False))
            for alarm in alarms:
                print(seed, name, alarm)
            for offset, (label, (cause, damage)) in enumerate(DAMAGE.items()):
                # Only the full scans can be folded, so none of them is skipped.
                if (number + offset + seed) % DAMAGED_ONE_IN and cause != "fold-over":
                    continue
                if (bad := damaged(scan, damage, rng)) is not None:
                    found = [one.harmful for one in check_data(bad) if one.cause == cause]
                    outcomes[label, family].append((any(found), bool(found) and not any(found)))

    def cell(pairs: list[tuple[bool, bool]]) -> str:
        if not pairs:
            return "–"
        problems, notes = np.sum(pairs, axis=0)
        return f"{problems}{f' (+{notes})' * bool(notes)} of {len(pairs)}"

    rows = [
        {"damage": label} | {family: cell(outcomes[label, family]) for family in FAMILIES}
        for label in ("none: false alarms", *DAMAGE)
    ]
    publish("detection", rows)


def model_fit() -> None:
    """False alarms of the check of the model's fit, from MAP fits of small clean scans."""
    outcomes: dict[tuple[str, str], list[bool | None]] = defaultdict(list)
    for seed in SEEDS:
        for model, name, scan in small_clean_scans(seed):
            fit = ss.fit(scan, model, method="map", progress=False)
            table = misfit_table(fit.idata, fit.scan)
            flagged = bool(table["flagged"].any())
            print(
                seed, model, name, f"{table['misfit'].max():.3f}", "flagged" * flagged, flush=True
            )
            kind = type(scan).__name__ + ", many coils" * (getattr(scan, "num_coils", 1) > 1)
            outcomes[kind, model].append(None if why_unchecked(fit.idata, fit.scan) else flagged)
    rows = [
        {"scans": kind, "model": model, "fits": len(flags)}
        | {"checked": len(flags) - flags.count(None), "false alarms": flags.count(True)}
        for (kind, model), flags in outcomes.items()
    ]
    publish("model-fit", rows)


def noise_level() -> None:
    """The simulated head, whose noise is known, with its standard deviation stated wrongly."""
    rows = []
    for size, coils in ((64, 1), (256, 1), (96, 8)):
        scans = [
            ss.scans.simulate_head(size, coils=coils, noise=0.015, seed=seed).undersample(
                0.4, seed=seed
            )
            for seed in SEEDS
        ]
        row = {"scan": f"{size}², {coils} coil{'s' * (coils > 1)}"}
        for factor in (0.1, 1, 5, 100):
            found = [check_data(scan, (factor * 0.015) ** 2) for scan in scans]
            named = sum(any(one.cause == "noise level" for one in some) for some in found)
            row[f"× {factor}"] = f"{named} of {len(scans)}"
        rows.append(row)
    publish("noise-level", rows)


def maps() -> None:
    """ArviZ works pixel by pixel, so its time for the image is scaled up from four rows."""
    draws = np.random.default_rng(0).standard_normal((4, 125, 256, 256), np.float32)
    rows = xr.Dataset({"image": (("chain", "draw", "row", "column"), draws[:, :, :4])})

    def arviz() -> None:
        arviz_stats.rhat(rows)
        arviz_stats.ess(rows, method="bulk")
        arviz_stats.ess(rows, method="tail", prob=(0.05, 0.95))
        arviz_stats.mcse(rows)

    peer, own = 64 * timed(arviz)[1], timed(convergence_maps, draws)[1]
    publish("convergence-maps", [{"ours, s": own, "ArviZ, s": peer, "ArviZ / ours": peer / own}])


def report() -> None:
    fit = ss.fit(
        ss.scans.simulate_head().undersample(0.43), num_warmup=20, num_samples=125, progress=False
    )
    with tempfile.TemporaryDirectory() as folder:
        path, seconds = timed(fit.report, Path(folder, "report.html"))
        publish(
            "report",
            [
                {
                    "fit": "256×256, 500 image draws",
                    "seconds": seconds,
                    "MB": path.stat().st_size / 1e6,
                }
            ],
        )


def agreement() -> None:
    """On real RF: for each pair of models, does `compare` order them as the true errors do?"""
    models = {
        "speckle": "speckle",
        "stationary speckle": ss.models.Speckle(envelope_sd=0),
        "sbl": "sbl",
        "msbl": "msbl",
    }
    options = {"method": "map", "num_samples": 40, "max_iterations": 300, "progress": False}
    cases = []
    for name, share, seed in itertools.product(RF_IMAGES, (0.25, 0.5), range(2)):
        rf, matrix = rf_crop(name, 256, 32), ss.scans.projection_matrix(256, share, seed=seed)
        scan = ss.RFProjections(matrix @ rf, matrix, truth=rf)
        table = ss.compare(scan, models, **options)
        table["true error"] = [
            ss.fit(scan, models[label], **options).error() for label in table.index
        ]
        cases.append(table.assign(density=-table["elpd"]))
    rows = []
    for label, column in (("held-out density", "density"), ("held-out error", "error")):
        pairs = [
            (table[column][a] < table[column][b])
            == (table["true error"][a] < table["true error"][b])
            for table in cases
            for a, b in itertools.combinations(models, 2)
        ]
        best = [table[column].idxmin() == table["true error"].idxmin() for table in cases]
        rows.append(
            {
                "ranked by": label,
                "pairs in the true order": f"{sum(pairs)} of {len(pairs)}",
                "true best picked": f"{sum(best)} of {len(best)}",
            }
        )
    publish("compare-agreement", rows)


if __name__ == "__main__":
    run_parts(detection, model_fit, noise_level, maps, report, agreement)
