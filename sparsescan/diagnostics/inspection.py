"""The checks of a result's data, and of the model's fit to them."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from sparsescan.diagnostics.data.checks import can_judge, check_data, repaired_mask
from sparsescan.diagnostics.data.findings import Finding
from sparsescan.diagnostics.diagnosis import DATA, MODEL_FIT
from sparsescan.diagnostics.likelihood import noise_variance_of
from sparsescan.diagnostics.misfit import misfit_problems, why_unchecked
from sparsescan.errors import InputError, ReliabilityWarning
from sparsescan.results.descriptions import scan_from_tree
from sparsescan.results.tree import entry
from sparsescan.scans.base import Scan
from sparsescan.scans.series import first_frame

_MASK_REPAIR = "Fit again with the mask fit.diagnose().repaired_mask, which leaves them out."
_CENTRE_CAVEAT = " Some lie in the centre that calibration uses; if the fit refuses, scan again."
_PROJECTION_REPAIR = (
    "Fit again without that line of the data, or that row of both the data and the matrix."
)


@dataclass(frozen=True)
class Inspection:
    """`unchecked` says, for a part of the verdict, why it could not be judged."""

    data_problems: list[str] = field(default_factory=list)
    model_problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    repaired_mask: np.ndarray | None = None
    unchecked: dict[str, str] = field(default_factory=dict)


def inspect(tree: xr.DataTree) -> Inspection:
    """It reads only what a saved result keeps, so saving and loading cannot change it."""
    try:
        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            scan = scan_from_tree(tree)
    except (InputError, ImportError) as error:
        return Inspection(unchecked=dict.fromkeys((DATA, MODEL_FIT), str(error)))
    findings = check_data(scan, _stated_variance(tree, scan))
    unchecked = {
        DATA: "too few samples" * (not can_judge(scan)),
        MODEL_FIT: why_unchecked(tree, scan),
    }
    return Inspection(
        data_problems(scan, findings),
        misfit_problems(tree, scan),
        [f"Too small to matter. {one.message}" for one in findings if not one.harmful],
        repaired_mask(scan, findings),
        unchecked,
    )


def data_problems(scan: Scan, findings: list[Finding]) -> list[str]:
    """The scan's own complaints, and the harmful findings with their repairs."""
    has_mask = repaired_mask(scan, findings) is not None

    def with_repair(finding: Finding) -> str:
        if finding.samples is None:
            return finding.message
        if not has_mask:
            return f"{finding.message} {_PROJECTION_REPAIR}"
        return f"{finding.message} {_MASK_REPAIR}{_CENTRE_CAVEAT * _is_central(scan, finding)}"

    return [*scan.problems(), *(with_repair(one) for one in findings if one.harmful)]


def _is_central(scan: Scan, finding: Finding) -> bool:
    assert finding.samples is not None
    try:
        needed = scan.calibration_region()
    except InputError:  # there is no centre to lose
        return False
    samples = finding.samples[..., None, :, :]  # for every coil
    return bool((needed.reshape(*samples.shape[:-3], -1, *samples.shape[-2:]) & samples).any())


def _stated_variance(tree: xr.DataTree, scan: Scan) -> float | None:
    """The noise variance that the fit used, if it came from the user or the file."""
    fixed = entry(tree, "model")["arguments"].get("noise_variance")
    frame = first_frame(scan)
    of_scan = getattr(frame, "noise_covariance", None) is not None and (
        "noise_covariance" not in getattr(frame, "estimated", ())
    )
    is_stated = isinstance(fixed, int | float) or of_scan
    return noise_variance_of(tree) if is_stated and tree.attrs["has_noise_likelihood"] else None
