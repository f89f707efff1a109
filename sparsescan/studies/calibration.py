"""Is the uncertainty honest? Simulation-based calibration, and coverage against a full scan."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from sparsescan._pipeline import reconstruct
from sparsescan._progress import progress_bar
from sparsescan.diagnostics.draws import JointDraws, completed_draws, equal_tails
from sparsescan.diagnostics.report.figures import Panel, panel_grid
from sparsescan.errors import InputError, ReliabilityWarning, whole_number
from sparsescan.fitting import Fit
from sparsescan.inference.base import Settings
from sparsescan.inference.engines.registry import ModelLike, resolve_model
from sparsescan.results.tree import group
from sparsescan.scans.base import Scan, known_truth, require_scan

_FALSE_ALARM_RATE = 0.01
_RANKED_DRAWS = 40


@dataclass(frozen=True)
class Calibration:
    """Where each true value fell among its posterior draws, from 0 to 1: a row a simulation.

    For a correct sampler these `ranks` are uniform.
    """

    ranks: pd.DataFrame = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        """Kolmogorov–Smirnov p-values for a shifted posterior, and for one too wide or narrow.

        `p_scale` sees a wrong width sooner: the ranks' squared normal scores sum to a χ².
        """
        squares = (scipy.stats.norm.ppf(self.ranks) ** 2).sum(axis=0)
        below = scipy.stats.chi2.cdf(squares, len(self.ranks))

        def p_value(values: pd.Series) -> float:
            return float(scipy.stats.kstest(values, "uniform").pvalue)

        return pd.DataFrame(
            {
                "p_shift": self.ranks.apply(p_value),
                "p_spread": (2 * self.ranks - 1).abs().apply(p_value),
                "p_scale": 2 * np.minimum(below, 1 - below),
            }
        )

    @property
    def ok(self) -> bool:
        """A correct sampler fails this at most once in a hundred runs."""
        table = self.table
        return bool(table.to_numpy().min() > _FALSE_ALARM_RATE / table.size)

    def plot(self) -> Figure:
        """Each quantity's rank distribution less the uniform one, in its 99% band."""
        band = scipy.stats.kstwo.isf(_FALSE_ALARM_RATE / self.table.size, len(self.ranks))

        def draw(ranks: np.ndarray, axes: Axes) -> None:
            grid = np.linspace(0, 1, 201)
            axes.axhspan(-band, band, color="0.9")
            for label, values in (("shift", ranks), ("spread", np.abs(2 * ranks - 1))):
                axes.plot(grid, (values[:, None] <= grid).mean(axis=0) - grid, label=label)
            axes.legend(fontsize=8)
            axes.set_xlabel("rank of the true value, or its distance from the middle", fontsize=8)
            axes.set_ylabel("share below, less expected", fontsize=8)

        return panel_grid(
            [
                Panel(str(name), partial(draw, ranks.to_numpy()))
                for name, ranks in self.ranks.items()
            ]
        )

    def __repr__(self) -> str:
        verdict = "passed" if self.ok else "FAILED"
        return f"Calibration {verdict} over {len(self.ranks)} simulations\n{self.table}"


def calibrate(
    scan: Scan,
    model: ModelLike,
    *,
    simulations: int = 100,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> Calibration:
    """Simulation-based calibration (Talts et al., 2018) of a model that can `simulate`.

    `simulations` scans are drawn from the prior and fitted. `scan` gives their shape and sampling,
    and the scale of any default prior. `options` go to every fit; the default is one chain.
    """
    require_scan(scan)
    settings = Settings.of(**{"num_chains": 1, "seed": seed, **options})
    if settings.method != "mcmc":
        raise InputError("calibration checks a sampler, so it needs method='mcmc'")
    # Default priors, the phase and the coils follow each scan. Here they stay those simulated from.
    model, scan, rows = resolve_model(model), scan.calibrated(), []
    if getattr(scan, "virtual_coils", None):
        raise InputError("coil compression depends on the data; calibrate without virtual_coils")
    bound = replace(model.bind(scan), offset=0.0)
    phase = getattr(getattr(bound.model, "problem", None), "_phase", None)
    count = whole_number("simulations", simulations, 2)
    for index in progress_bar(progress, iterable=range(count), desc="calibrating", unit="fit"):
        rng = np.random.default_rng([seed, index])
        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            simulated, truth = model._simulate(bound, scan, rng)
        fresh = replace(bound, model=bound.model.observing(simulated.white_data() / bound.scale))
        seeded = replace(settings, seed=int(rng.integers(2**31)))
        tree = reconstruct(simulated, model, seeded, progress=False, bound=fresh)
        if tree.attrs["cut_short"] != "no":
            raise KeyboardInterrupt
        rows.append(_ranks(tree, simulated, truth, 1 if phase is None else phase, rng))
    return Calibration(pd.DataFrame(rows))


def _ranks(
    tree: xr.DataTree, scan: Scan, truth: dict, phase: Any, rng: np.random.Generator
) -> dict[str, float]:
    draws = JointDraws.of(tree).thinned(_RANKED_DRAWS)
    pixel = tuple(np.argwhere(scan.uncertain_pixels() | (scan.share >= 1))[0])

    def of_image(image: np.ndarray, variance: float, *_: Any) -> np.ndarray:
        # The likelihood depends on the data and the draw together, which exposes most errors.
        return np.array(
            [
                image[pixel].real,
                np.var(image / phase),  # about its mean, in which a prior may be flat
                scan.log_likelihood(image, variance).sum() if variance else 0,
            ]
        )

    names = ("unmeasured pixel", "image power", "log likelihood")
    true_values = dict(zip(names, of_image(truth["image"], truth["noise_variance"]), strict=True))
    drawn = dict(zip(names, draws.map(of_image).T, strict=True))
    pixels = np.vstack([truth["image"].ravel(), draws.images.reshape(draws.count, -1)])
    pools = {"all pixels": [pixels.real, pixels.imag]}
    for name, values in group(tree, "posterior").isel(draw=draws.numbers).data_vars.items():
        if name in truth:  # of an array, the first element is ranked alone
            rows = np.vstack([np.ravel(truth[name]), values.values.reshape(draws.count, -1)])
            true_values[str(name)], drawn[str(name)] = rows[0, 0], rows[1:, 0]
            pools.setdefault("all hyperparameters", []).append(rows)
    for name, parts in pools.items():
        distances = _outlyingness(np.hstack(parts))
        true_values[name], drawn[name] = distances[0], distances[1:]
    # Spreading each rank over its cell, ties included, makes it exactly uniform.
    return {
        name: (
            np.sum(values < true_values[name])
            + rng.random() * (1 + np.sum(values == true_values[name]))
        )
        / (1 + len(values))
        for name, values in drawn.items()
    }


def _outlyingness(rows: np.ndarray) -> np.ndarray:
    """How far each row of the first half lies in the tails of the second half, over all columns.

    A row is not measured against its own half: neighbouring draws are alike, and the truth is not.
    """
    ranked, reference = np.array_split(rows, 2)
    return np.array([np.sum(np.sign(row - reference).sum(axis=0) ** 2) for row in ranked])


@dataclass(frozen=True)
class Coverage:
    """`table` has, for each nominal probability, the share of true pixels inside the interval."""

    table: pd.DataFrame

    def plot(self) -> Figure:
        def draw(axes: Axes) -> None:
            axes.plot([0, 1], [0, 1], color="gray", linewidth=0.8, linestyle="--")
            axes.plot(self.table.index, self.table["coverage"], marker="o")
            axes.set_xlabel("nominal probability", fontsize=8)
            axes.set_ylabel("share of true pixels inside", fontsize=8)

        return panel_grid([Panel("Coverage of the predictive intervals", draw)])


def coverage(
    fit: Fit, truth: ArrayLike | None = None, *, probs: Sequence[float] = (0.2, 0.4, 0.6, 0.8, 0.9)
) -> Coverage:
    """How often a fit's predictive intervals, at `probs`, hold the full scan's unmeasured image."""
    image = known_truth(fit.scan, truth)
    if not fit.scan.uncertain_pixels().any():
        raise InputError("the scan is complete, so its predictive intervals have no width")
    completed = completed_draws(fit.idata, fit.scan)
    shares = [fit.scan.coverage(*equal_tails(completed, prob), image) for prob in probs]
    return Coverage(pd.DataFrame({"coverage": shares}, pd.Index(probs, name="nominal")))
