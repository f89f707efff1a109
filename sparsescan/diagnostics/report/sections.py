"""The report of one fit."""

import hashlib
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from sparsescan.diagnostics.diagnosis import CONVERGENCE, DATA, MODEL_FIT, Diagnosis
from sparsescan.diagnostics.draws import best_image, predictive_interval
from sparsescan.diagnostics.likelihood import (
    noise_variance_of,
    pareto_k,
    predictive_discrepancies,
    predictive_table,
    standardised_residuals,
)
from sparsescan.diagnostics.misfit import misfit_table
from sparsescan.diagnostics.report import layers, panels
from sparsescan.diagnostics.report.pages import Section, Verdict, write_page
from sparsescan.diagnostics.report.traces import trace_panels
from sparsescan.diagnostics.report.viewer import viewer_data
from sparsescan.diagnostics.scalars import scalar_table
from sparsescan.diagnostics.verdict import ESS_LIMIT, R_HAT_LIMIT
from sparsescan.io.files import PathLike
from sparsescan.results.descriptions import model_source
from sparsescan.results.tree import entry, group
from sparsescan.scans.base import Scan

_PARETO_LIMIT = 0.7
_PASSES = {
    CONVERGENCE: "Chains that started apart agree, and gave enough draws.",
    DATA: (
        "No damage was found that would show in the image. Some cannot be told from anatomy, "
        "such as slow motion, so look at the image too."
    ),
    MODEL_FIT: "What the estimate leaves of the measurements is small, or is like noise.",
}
_MODE_PASSES = "The optimiser met its tolerance. This is a mode, not a full posterior."


def describe_run(tree: xr.DataTree, scan: Scan) -> str:
    settings = entry(tree, "settings")
    how = "MAP estimate"
    if "sample_stats" in tree.children:
        sizes = tree["sample_stats"].sizes
        how = f"{sizes['chain']} chains × {sizes['draw']} draws ({settings['kernel']})"
    name = entry(tree, "model")["name"]
    return f"{name} · {repr(scan)[1:-1]} · {how} · {tree.attrs['seconds']:.0f} s"


def write_report(
    path: PathLike,
    tree: xr.DataTree,
    scan: Scan,
    diagnosis: Diagnosis,
    truth: np.ndarray | None,
    title: str,
) -> None:
    passes = _PASSES | ({} if "sample_stats" in tree.children else {CONVERGENCE: _MODE_PASSES})
    parts = [(one, passes[one.name] * (one.status == "passed")) for one in diagnosis._parts]
    verdict = Verdict(diagnosis.ok, diagnosis.headline, parts=parts)
    sections = list(_sections(tree, scan, diagnosis, truth))
    write_page(path, title, describe_run(tree, scan), verdict, sections)


def _sections(
    tree: xr.DataTree, scan: Scan, diagnosis: Diagnosis, truth: np.ndarray | None
) -> Iterator[Section]:
    scales = "The images share one scale. The standard deviation and the error share another."
    stills, viewer = panels.image_panels(tree, scan, truth), viewer_data(tree, scan, truth)
    yield Section("Images", [scales], panels=stills, viewer=viewer)
    if truth is not None:
        yield _error_section(tree, scan, truth)
    if diagnosis.notes:
        yield Section("Assumptions and approximations", points=diagnosis.notes)
    yield Section("What the model learned", panels=panels.model_panels(tree))
    if "sample_stats" in tree.children:
        limits = (
            f"The verdict needs R-hat of at most {R_HAT_LIMIT} for every scalar and for 99% of the "
            f"pixels, a scalar effective sample size (ESS) of at least {ESS_LIMIT}, and no "
            "divergence. The maps describe each pixel's value, or its magnitude if that is complex."
        )
        figures = pd.DataFrame({"value": diagnosis.figures})
        yield Section(
            "Convergence", [limits], table=figures, panels=panels.convergence_panels(tree)
        )
        reading = "lp is the log density. Chains that mix have overlapping traces and flat ranks."
        yield Section(
            "Hyperparameters", [reading], table=scalar_table(tree), panels=trace_panels(tree)
        )
    else:
        yield Section("Optimisation", panels=trace_panels(tree))
    if tree.attrs["has_noise_likelihood"] and noise_variance_of(tree):
        yield _check_section(tree, scan)
    known = {n: float(v) for n, v in group(tree, "constant_data").data_vars.items() if not v.ndim}
    table = pd.DataFrame({"taken as known": known}) if known else None
    yield Section("Model", equations=entry(tree, "equations"), table=table)
    yield _rerun_section(tree, scan)


def _error_section(tree: xr.DataTree, scan: Scan, truth: np.ndarray) -> Section:
    images = layers.shown_images(tree, scan)
    errors = {title: layers.error_of(scan, image, truth) for title, image in images.items()}
    text = [f"NRMSE is that of the {scan.value_name}, with any gridded samples put back."]
    if "image_draws" in tree.children and scan.uncertain_pixels().any():
        held = scan.coverage(*predictive_interval(tree, scan, 0.9), truth)
        text.append(f"The 90% predictive intervals hold {held:.1%} of the true pixels.")
    return Section("Against the truth", text, table=pd.DataFrame({"NRMSE": errors}))


def _check_section(tree: xr.DataTree, scan: Scan) -> Section:
    discrepancies = predictive_discrepancies(tree, scan)
    text = [
        "Each draw's residuals, or a point estimate's, are set beside those of a replicate scan. "
        "With thousands of samples any misfit gives a p-value of 0 or 1, so read the last two "
        "columns: misfit is the share of the data's size behind a statistic's excess, and it is "
        "flagged if that is both plain and large. The estimate's own residuals are smaller than "
        "the noise, since it was fitted to them."
    ]
    if (shapes := pareto_k(tree)) is not None:
        bad = np.mean(~(shapes <= _PARETO_LIMIT))
        advice = (
            "is unreliable here; use sparsescan.compare, which refits" if bad else "can be used"
        )
        text.append(
            f"Pareto k is above {_PARETO_LIMIT} for {bad:.0%} of {len(shapes)} units of "
            f"acquisition checked, so ArviZ's leave-one-out estimate {advice}."
        )
    residuals = standardised_residuals(tree, scan, best_image(tree))
    plots = panels.check_panels(residuals, discrepancies)
    table = predictive_table(discrepancies).join(misfit_table(tree, scan))
    return Section("Predictive check", text, table=table, panels=plots)


def _rerun_section(tree: xr.DataTree, scan: Scan) -> Section:
    settings = {name: value for name, value in entry(tree, "settings").items() if value is not None}
    arguments = ", ".join(f"{name}={value!r}" for name, value in settings.items())
    model = model_source(entry(tree, "model"))
    imports = "import numpyro\n" * ("numpyro." in model) + "import sparsescan as ss\n"
    code = (
        f'{imports}\nscan = ss.load("fit.nc").scan  # the saved result holds the scan\n'
        f"model = {model}\nfit = ss.fit(scan, model, {arguments})"
    )
    versions = ", ".join(f"{name} {version}" for name, version in entry(tree, "versions").items())
    digest = hashlib.sha256(scan.data.tobytes()).hexdigest()
    return Section(
        "Run it again", [f"Versions: {versions}.", f"SHA-256 of scan.data: {digest}"], code=code
    )
