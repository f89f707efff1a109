"""The front door: `fit`, its result, and `load`."""

import signal
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from sparsescan._interrupts import guarded
from sparsescan._pipeline import reconstruct
from sparsescan.diagnostics import draws, groups, likelihood, regions
from sparsescan.diagnostics.diagnosis import Diagnosis
from sparsescan.diagnostics.inspection import Inspection, inspect
from sparsescan.diagnostics.misfit import misfit_table
from sparsescan.diagnostics.report import layers, panels, traces
from sparsescan.diagnostics.report.figures import panel_grid
from sparsescan.diagnostics.report.pages import format_cell
from sparsescan.diagnostics.report.sections import describe_run, write_report
from sparsescan.diagnostics.scalars import scalar_table
from sparsescan.diagnostics.verdict import diagnose
from sparsescan.errors import InputError, ReliabilityWarning, whole_number
from sparsescan.inference.base import Settings
from sparsescan.inference.engines.registry import ModelLike, resolve_model
from sparsescan.io.files import PathLike
from sparsescan.models.base import Model
from sparsescan.results.checkpoints import Checkpoint, remove_checkpoint
from sparsescan.results.descriptions import model_from_description, scan_from_tree
from sparsescan.results.files import read_result, write_result
from sparsescan.results.frames import frame_trees
from sparsescan.results.tree import entry, group, values_of
from sparsescan.scans.base import Scan, known_truth, require_scan


def fit(
    scan: Scan,
    model: ModelLike | None = None,
    *,
    method: str = "mcmc",
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    seed: int = 0,
    progress: bool = True,
    kernel: str | None = None,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    image_memory: int | None = None,
    checkpoint: PathLike | None = None,
) -> "Fit":
    """Reconstruct a scan. Ctrl-C returns the draws made so far.

    Args:
        scan: What was measured.
        model: A name, an object from `sparsescan.models`, or a numpyro model that takes
            `scan.problem()`. Left out: the scan's default.
        method: "mcmc" for the posterior, or "map" for a point estimate.
        num_chains: Chains, started apart and run side by side.
        num_warmup: Steps to discard from each chain. Left out: until the chains have met.
        num_samples: Draws from each chain. Left out: until the verdict's R-hat and effective sample
            size are reached, or plainly will not be within 3000 draws.
        seed: The same seed gives the same result.
        progress: Show a progress bar.
        kernel: The sampler, where the model has several.
        max_iterations: The limit of the model's optimiser or iterative solver.
        tolerance: When that optimiser or solver stops.
        image_memory: Bytes for image draws, which are thinned to fit. Means and standard
            deviations use every draw. Left out: 256 MiB for each frame, up to 1 GiB.
        checkpoint: A file for the chains as they run. If it exists, the run goes on from it, to the
            result that it would have given anyway. Saving the finished fit removes it.
    """
    require_scan(scan)
    chosen = resolve_model(scan.default_model if model is None else model)
    settings = Settings(
        method,
        num_chains,
        num_warmup,
        num_samples,
        seed,
        kernel,
        max_iterations,
        tolerance,
        image_memory,
    )
    kept = None if checkpoint is None else Checkpoint(checkpoint, scan, chosen, settings)
    with guarded(signal.SIGINT) as guard:
        tree = reconstruct(scan, chosen, settings, progress, checkpoint=kept, guard=guard)
        result = Fit(tree, chosen)
        if kept and not result.cut_short:
            result._checkpoint = kept.path.absolute()
        return _announced(result)


def load(path: PathLike) -> "Fit":
    """Open a result written by `Fit.save`."""
    return Fit(read_result(path))


def _announced(result: "Fit") -> "Fit":
    diagnosis = result.diagnose()
    if not diagnosis.ok:
        message = " ".join([diagnosis.headline, *diagnosis.problems])
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
    return result


class Fit:
    """A reconstruction, its uncertainty, and the evidence for it. `fit` and `load` make one.

    Images are numpy arrays in the input's units. `idata` holds everything, in ArviZ's schema.
    """

    def __init__(self, idata: xr.DataTree, model: Model | None = None) -> None:
        self.idata = idata
        self._model = model
        self._checkpoint: Path | None = None

    @cached_property
    def scan(self) -> Scan:
        """The scan, with whatever calibration was estimated for it."""
        return scan_from_tree(self.idata)

    @property
    def model(self) -> Model | None:
        """The model; None after `load` if it held the user's own code."""
        return self._model or model_from_description(entry(self.idata, "model"))

    @property
    def cut_short(self) -> bool:
        """Whether Ctrl-C, or SIGTERM to the command, stopped the run."""
        return self.idata.attrs["cut_short"] != "no"

    @property
    def mmse(self) -> np.ndarray:
        """The posterior mean."""
        draws.require_uncertainty(self.idata)
        return self._image("mmse")

    @property
    def map(self) -> np.ndarray:
        """The mode of the image at the hyperparameters' means, or at their learned values."""
        return self._image("map")

    @property
    def sd(self) -> np.ndarray:
        """The root of E|image − mmse|²."""
        draws.require_uncertainty(self.idata)
        return self._image("sd")

    @property
    def image(self) -> np.ndarray:
        """The best estimate that this fit has: `mmse`, or else `map`."""
        return draws.best_image(self.idata).copy()

    @property
    def inclusion_probability(self) -> np.ndarray:
        """P(a frequency is active), centred like fftshift(fft2(rf))."""
        maps = group(self.idata, "model_maps")
        if "inclusion_probability" not in maps:
            raise InputError(
                "only an MCMC fit of a Bernoulli-Gaussian model has inclusion probabilities"
            )
        return maps["inclusion_probability"].values.copy()

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """ArviZ's table of the scalars, with modes and `prob` intervals; a MAP fit's values."""
        return scalar_table(self.idata, prob)

    def draws(self) -> np.ndarray:
        """The kept images, (chain, draw, *image shape), in the units and orientation of `mmse`."""
        return draws.JointDraws.of(self.idata).images.copy()

    def derive(self, function: Callable[[np.ndarray], ArrayLike]) -> xr.DataArray:
        """The number or array that `function` makes of each kept image, labelled for ArviZ.

        Complex answers gain a last axis, "part", for their real and imaginary parts.
        """
        return draws.derived(self.idata, function)

    def add_groups(self) -> None:
        """Add `prior`, `log_prior` and `posterior_predictive` to `idata`, for ArviZ.

        It warns of any that this model cannot have.
        """
        if entry(self.idata, "settings")["method"] != "mcmc":
            raise InputError("ArviZ's groups need a posterior; fit with method='mcmc'")
        self._add_priors()
        has = self.idata.children
        is_gaussian = "log_likelihood" in has and "source" not in has["log_likelihood"].attrs
        if is_gaussian and "posterior_predictive" not in has:
            self.idata["posterior_predictive"] = groups.posterior_predictive(self.idata, self.scan)
        no_prior = "the model has no hyperparameter with a proper prior of its own"
        if self.model is None:
            no_prior += ", or was saved without them"
        elif frame_trees(self.idata):
            no_prior = 'each frame has its own; use ss.Fit(fit.idata["frames/0"]), and so on'
        causes = {
            "prior": no_prior,
            "posterior_predictive": "the model has no noise that can be drawn from",
        }
        for name, cause in causes.items():
            if name not in self.idata.children:
                warnings.warn(f"This fit gets no group '{name}': {cause}.", stacklevel=2)
        prior, data = (group(self.idata, name) for name in ("log_prior", "log_likelihood"))
        if prior and data and data.sizes["draw"] < prior.sizes["draw"]:
            warnings.warn(
                "Only some draws have a log likelihood, which makes ArviZ's sensitivity to it NaN. "
                'Give psense fit.idata.sel(draw=fit.idata["log_likelihood"]["draw"]).',
                stacklevel=2,
            )

    def interval(self, prob: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Bounds that hold `prob` of each pixel's posterior: its value, or a complex magnitude.

        A magnitude's lower bound is zero where the complex value's credible region holds zero.
        """
        return draws.credible_interval(self.idata, prob)

    def predict(self) -> np.ndarray:
        """The expected full scan: k-space shaped like the input, or the RF image."""
        return self.scan.predict(self.image)

    def predictive_interval(self, prob: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """`prob` bounds for the image of this scan had it been completed, with its noise."""
        return draws.predictive_interval(self.idata, self.scan, prob)

    def error(self, truth: ArrayLike | None = None) -> float:
        """NRMSE of the MRI magnitude, or the RF or IQ value, with the measured samples put back."""
        return layers.error_of(self.scan, self.image, known_truth(self.scan, truth))

    def region(self, region: Any, prob: float = 0.9) -> regions.RegionSummary:
        """The posterior of the mean magnitude, or RF envelope, with a `prob` interval.

        `region` is a boolean mask, or slices such as `np.s_[10:20, 5:9]`.
        """
        return regions.summarise_region(self.idata, self.scan, region, prob)

    def probability_brighter(self, first: Any, second: Any) -> float:
        """The posterior probability that the first region's mean exceeds the second's."""
        means = regions.region_means(self.idata, self.scan, first, second)[0]
        return float(np.mean(means[0] > means[1]))

    def residuals(self) -> np.ndarray:
        """Data less the estimate's prediction, in noise standard deviations; NaN if unmeasured."""
        return likelihood.standardised_residuals(self.idata, self.scan, self.image)

    def predictive_check(self) -> pd.DataFrame:
        """Statistics of the residuals beside a replicate scan's; `flagged` marks a large misfit."""
        discrepancies = likelihood.predictive_discrepancies(self.idata, self.scan)
        return likelihood.predictive_table(discrepancies).join(misfit_table(self.idata, self.scan))

    def diagnose(self) -> Diagnosis:
        """Whether to trust this fit: `.converged`, `.ok`, and `.problems` with what to do next."""
        return diagnose(self.idata, self._inspection)

    def extend(self, num_samples: int | None = None, *, progress: bool = True) -> "Fit":
        """A new fit whose chains go on for `num_samples` more draws each.

        Left out, a run that was cut short is finished, and any other is doubled.
        """
        settings = Settings(**entry(self.idata, "settings"))
        if settings.method != "mcmc":
            raise InputError("only a method='mcmc' fit has chains to extend")
        if self.model is None:
            raise InputError("a saved result cannot hold this model's code or priors; fit again")
        done = max(
            tree["sample_stats"].sizes["draw"] * (tree.attrs["cut_short"] != "warm-up")
            for tree in frame_trees(self.idata) or [self.idata]
        )
        if num_samples is not None:
            settings = replace(
                settings, num_samples=done + whole_number("num_samples", num_samples, 1)
            )
        elif not self.cut_short:
            settings = replace(settings, num_samples=2 * done)
        if (state := group(self.idata, "sampler_state")) and "stage" not in state.attrs:
            settings = replace(settings, num_warmup=None)  # that length suited another sampler
        with guarded(signal.SIGINT) as guard:
            tree = reconstruct(self.scan, self.model, settings, progress, self.idata, guard=guard)
            return _announced(Fit(tree, self.model))

    def plot(self, kind: str = "images", *, truth: ArrayLike | None = None) -> Figure:
        """Draw one `kind`: "images", the "model"'s own maps, "convergence" maps or "traces"."""
        makers = {
            "images": lambda tree: panels.image_panels(tree, self.scan, self._truth(truth)),
            "model": panels.model_panels,
            "convergence": panels.convergence_panels,
            "traces": traces.trace_panels,
        }
        if kind not in makers:
            raise InputError(f"kind must be one of {', '.join(makers)}, not {kind!r}")
        chosen = makers[kind](self.idata)
        if not chosen:
            raise InputError(f"this fit has no {kind} to plot; fit with method='mcmc'")
        return panel_grid(chosen, 4 if kind in ("traces", "convergence") or len(chosen) == 4 else 3)

    def report(
        self,
        path: PathLike,
        *,
        title: str = "Reconstruction report",
        truth: ArrayLike | None = None,
    ) -> Path:
        """Write one self-contained HTML file, headed `title`."""
        write_report(path, self.idata, self.scan, self.diagnose(), self._truth(truth), title)
        return Path(path)

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write one netCDF file, which `load`, xarray and ArviZ open."""
        if model_from_description(entry(self.idata, "model")) is None:
            try:  # the file cannot hold the code that `add_groups` would need
                self._add_priors()
            except Exception as error:  # it is the user's code, and must not cost them the result
                warnings.warn(f"The result is saved without its prior: {error}", stacklevel=2)
        write_result(self.idata, path, overwrite)
        spent, self._checkpoint = self._checkpoint, None
        if spent and spent.exists() and not spent.samefile(Path(path).expanduser()):
            remove_checkpoint(spent)
        return Path(path)

    def __repr__(self) -> str:
        return f"<Fit: {describe_run(self.idata, self.scan)}>\n{self.diagnose()!r}"

    def _repr_html_(self) -> str:
        heading = f"<p><b>Fit</b>: {escape(describe_run(self.idata, self.scan))}</p>"
        table = self.summary().to_html(float_format=format_cell)
        return heading + self.diagnose()._repr_html_() + table

    @cached_property
    def _inspection(self) -> Inspection:
        return inspect(self.idata)

    def _add_priors(self) -> None:
        is_missing = not {"prior", "log_prior"} & self.idata.children.keys()
        is_joint = not frame_trees(self.idata)
        if is_missing and is_joint and group(self.idata, "posterior") and self.model is not None:
            for name, added in groups.prior_groups(self.idata, self.model.bind(self.scan)).items():
                self.idata[name] = added

    def _image(self, name: str) -> np.ndarray:
        return values_of(self.idata["image_summary"][name]).copy()

    def _truth(self, truth: ArrayLike | None) -> np.ndarray | None:
        return self.scan.truth if truth is None else known_truth(self.scan, truth)
