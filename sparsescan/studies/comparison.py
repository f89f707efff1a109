"""Rank models by how well they predict measurements that they have not seen."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sparsescan._pipeline import reconstruct
from sparsescan._progress import progress_bar
from sparsescan.diagnostics.data.checks import check_data
from sparsescan.diagnostics.draws import JointDraws, best_image
from sparsescan.diagnostics.inspection import data_problems
from sparsescan.diagnostics.report.figures import Panel, literal, panel_grid
from sparsescan.diagnostics.report.pages import Section, Verdict, write_page
from sparsescan.diagnostics.verdict import diagnose_run
from sparsescan.errors import InputError, ReliabilityWarning, whole_number
from sparsescan.inference.base import Settings
from sparsescan.io.files import PathLike
from sparsescan.results.descriptions import scan_from_tree
from sparsescan.scans.base import Scan, normal_log_density, require_scan
from sparsescan.studies.labels import Models, labelled_models

_CLEAR_GAP = 2  # standard errors
_FEWEST_DRAWS = 8


def compare(
    scan: Scan,
    models: Models,
    *,
    folds: int = 4,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Cross-validate models on one scan. The truth is not needed, and is never read.

    Each fold holds out whole units of acquisition, and everything is estimated again without them.

    Args:
        scan: What was measured.
        models: Names or model objects; or a mapping from labels to them.
        folds: Each model is fitted this many times.
        seed: Picks the folds, and seeds the fits.
        progress: Show a progress bar.
        options: Passed to every fit, such as `method` or `num_samples`.

    Returns:
        A row for each model, best first. `elpd` is the summed log predictive density of the
        held-out values and `se` its standard error. `elpd_diff` is the shortfall from the best and
        `dse` the standard error of that. `error` is the NRMSE of the held-out values. `reliable`
        says whether the data passed their checks and every fit converged; `attrs["problems"]`
        says why not.
    """
    require_scan(scan)
    chosen, settings = labelled_models(models), Settings.of(seed=seed, **options)
    if not chosen:
        raise InputError("there are no models to compare")
    for model in chosen.values():
        model.check_scan(scan)
    units = np.where(scan.calibration_region(), -1, scan.units())
    held_out = fold_masks(units, folds, seed)
    densities = {label: np.zeros(scan.data.shape) for label in chosen}
    misfits = dict.fromkeys(chosen, 0.0)
    # A bad sample spoils every model's score, and a fold that holds it out could not see it.
    faults = data_problems(scan, check_data(scan))
    problems = {label: list(faults) for label in chosen}
    with progress_bar(progress, total=folds * len(chosen), desc="comparing", unit="fit") as bar:
        for fold, held in enumerate(held_out, 1):
            training = scan.without(held)
            for label, model in chosen.items():
                tree = reconstruct(training, model, settings, progress=False)
                if tree.attrs["cut_short"] != "no":
                    raise KeyboardInterrupt
                if "image_draws" not in tree.children:
                    raise InputError(
                        f"a method='map' fit of '{label}' has no uncertainty, so it cannot be "
                        "scored; compare with method='mcmc'"
                    )
                residuals, densities[label][held] = _score(tree, scan, held)
                misfits[label] += np.sum(np.abs(residuals) ** 2)
                problems[label] += [
                    f"Fold {fold}: {problem}" for problem in diagnose_run(tree).problems
                ]
                bar.update()
    table = _ranked(densities, units)
    table["error"] = np.sqrt(pd.Series(misfits)) / np.linalg.norm(scan.data[units >= 0])
    table["reliable"] = pd.Series({label: not found for label, found in problems.items()})
    table.attrs = {
        "scan": repr(scan)[1:-1],
        "folds": folds,
        "units": len(np.unique(units[units >= 0])),
        "options": {"seed": seed, **options},
        "problems": {label: found for label, found in problems.items() if found},
    }
    if table.attrs["problems"]:
        warnings.warn(
            f"Fits of {', '.join(table.attrs['problems'])} failed their checks, so the ranking may "
            "be wrong; see the table's attrs['problems'].",
            ReliabilityWarning,
            stacklevel=2,
        )
    return table


def fold_masks(units: np.ndarray, folds: int, seed: int) -> list[np.ndarray]:
    """Deal the units out in shuffled rounds, so that every fold is spread over the scan."""
    labels = np.unique(units[units >= 0])
    if len(labels) < whole_number("folds", folds, 2):
        raise InputError(
            f"only {len(labels)} units of acquisition can be held out, too few for {folds} folds"
        )
    rounds = np.tile(np.arange(folds), (-(-len(labels) // folds), 1))
    dealt = np.random.default_rng(seed).permuted(rounds, axis=1).ravel()[: len(labels)]
    return [np.isin(units, labels[dealt == fold]) for fold in range(folds)]


def _score(tree: xr.DataTree, scan: Scan, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Residuals and log densities of the held-out values.

    Each value's predictive is taken as Gaussian with the draws' moments. Averaging the likelihood
    over draws would need far more of them, since the noise is small beside the posterior spread.
    """
    draws = JointDraws.of(tree).thinned_for(scan)
    if draws.count < _FEWEST_DRAWS:
        raise InputError(f"a comparison needs at least {_FEWEST_DRAWS} image draws from each fit")
    scan = scan.calibrated_as(scan_from_tree(tree))
    mean = scan.measure(best_image(tree))[held]
    squares = draws.map(
        lambda image, *_: (
            (np.abs(scan.measure(image)[held] - mean) / scan.rms).astype(np.float32) ** 2
        )
    )
    noise = np.broadcast_to(scan.noise_power(draws.noise_variances.mean()), held.shape)[held]
    residuals = scan.data[held] - mean
    return residuals, normal_log_density(
        residuals, squares.mean(axis=0, dtype=float) * scan.rms**2 + noise
    )


def _ranked(densities: dict[str, np.ndarray], units: np.ndarray) -> pd.DataFrame:
    scored = units >= 0
    labels = np.unique(units[scored], return_inverse=True)[1]
    by_unit = pd.DataFrame(
        {name: np.bincount(labels, values[scored]) for name, values in densities.items()}
    )
    totals = by_unit.sum(skipna=False).sort_values(ascending=False)
    shortfalls = by_unit.rsub(by_unit[totals.index[0]], axis=0)
    root = np.sqrt(len(by_unit))
    columns = {
        "elpd": totals,
        "se": root * by_unit.std(),
        "elpd_diff": shortfalls.sum(skipna=False),
        "dse": root * shortfalls.std(),
    }
    return pd.DataFrame(columns).loc[totals.index].rename_axis("model")


def plot_comparison(table: pd.DataFrame) -> Figure:
    """Plot the table that `compare` gave."""
    return panel_grid(_panels(table))


def _panels(table: pd.DataFrame) -> list[Panel]:
    places = np.arange(len(table))
    names = [
        literal(name).replace("(", "\n(") + "*" * (not ok) for name, ok in table["reliable"].items()
    ]

    def label(axes: Axes, meaning: str) -> None:
        axes.set_yticks(places, names)
        axes.set_ylim(len(table) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=4)
        axes.set_xlabel(
            meaning + "\n* failed its checks" * (not table["reliable"].all()), fontsize=8
        )

    def density(axes: Axes) -> None:
        axes.errorbar(
            -table["elpd_diff"], places, xerr=_CLEAR_GAP * table["dse"], fmt="o", capsize=3
        )
        axes.axvline(0, color="gray", linewidth=0.8, linestyle="--")
        label(axes, f"relative to the best, ±{_CLEAR_GAP} standard errors")

    def error(axes: Axes) -> None:
        axes.barh(places, table["error"], height=0.5)
        label(axes, "NRMSE; lower is better")

    return [Panel("Held-out log density", density), Panel("Held-out error", error)]


def headline(table: pd.DataFrame) -> str:
    best, others = table.index[0], table.iloc[1:]
    if others.empty:
        return f"Only {best} was scored."
    close = others.index[others["elpd_diff"] <= _CLEAR_GAP * others["dse"]]
    if len(close):
        return f"{best} predicts best, but the data do not separate it from {', '.join(close)}."
    return f"{best} predicts the held-out measurements best."


def report_comparison(
    table: pd.DataFrame, path: PathLike, *, title: str = "Model comparison"
) -> Path:
    """Write the table that `compare` gave as one self-contained HTML file, headed `title`."""
    problems = [
        f"{label}: {len(found)} problems in its fits. The first: {found[0]}"
        for label, found in table.attrs["problems"].items()
    ]
    closest = table["error"].idxmin()
    caveat = (
        f"{closest} has the smaller held-out error. The density also rewards honest uncertainty, "
        "so the two orders can differ."
    )
    verdict = Verdict(not problems, headline(table), caveat * (closest != table.index[0]), problems)
    reading = (
        "elpd is the summed log predictive density of the held-out values; higher is better. "
        "elpd_diff is the shortfall from the best model, and dse its standard error. error is the "
        "NRMSE of the held-out values."
    )
    method = (
        f"The {table.attrs['units']} units of acquisition that can be spared were dealt into "
        f"{table.attrs['folds']} folds. Each model, with its noise, phase and coil estimates, was "
        "fitted without each fold in turn. A held-out value's predictive density is the Gaussian "
        "with the posterior's mean and variance. Standard errors treat the units as independent."
    )
    options = "".join(f", {name}={value!r}" for name, value in table.attrs["options"].items())
    sections = [
        Section("Ranking", [reading], table=table, panels=_panels(table)),
        Section(
            "Method",
            [method],
            code=f"ss.compare(scan, models, folds={table.attrs['folds']}{options})",
        ),
    ]
    write_page(path, title, table.attrs["scan"], verdict, sections)
    return Path(path)
