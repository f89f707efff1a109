"""Run every check that suits a scan."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sparsescan.diagnostics.data import geometry
from sparsescan.diagnostics.data.channels import bad_channels
from sparsescan.diagnostics.data.clipping import clipping
from sparsescan.diagnostics.data.findings import Finding, named
from sparsescan.diagnostics.data.interference import interference
from sparsescan.diagnostics.data.lines import bad_lines
from sparsescan.diagnostics.data.motion import motion_on_grid, motion_on_path
from sparsescan.diagnostics.data.noise import wrong_noise_level
from sparsescan.diagnostics.data.readouts import Readouts, readouts_of
from sparsescan.diagnostics.data.spikes import spikes
from sparsescan.scans import NonCartesianKSpace, RFProjections, RFSamples, Scan, Series
from sparsescan.scans.series import first_frame

# Fewer samples than this cannot show what is usual for the scan.
_FEWEST_SAMPLES = 256
_MOST_TOLD_APART = 3


def can_judge(scan: Scan) -> bool:
    if isinstance(scan, Series):
        return all(map(can_judge, scan.frames))
    channels = getattr(scan, "num_coils", 1)
    return bool(np.count_nonzero(scan.data) >= _FEWEST_SAMPLES * channels)


def check_data(scan: Scan, stated_variance: float | None = None) -> list[Finding]:
    """The faults of a scan. `stated_variance` is a noise variance that the user gave.

    Each fault is taken out before the next check, so that it is not named twice.
    """
    if isinstance(scan, Series):
        return _check_frames(scan, stated_variance)
    readouts = readouts_of(scan)
    if readouts is None or not can_judge(scan):
        return []
    search = _Search(readouts)
    search.note(clipping(readouts), blank=False)
    if isinstance(scan, RFSamples | RFProjections):
        _check_echoes(search, scan)
    else:
        _check_kspace(search, scan)
    if stated_variance is not None and search.readouts.energy:
        stated = scan._noise_floor(stated_variance) / scan.rms**2
        search.note(wrong_noise_level(search.readouts, stated))
    return search.findings


def _check_frames(series: Series, stated_variance: float | None) -> list[Finding]:
    """A fault that many frames share is told once, by the first of them."""
    alike: dict[tuple[str, bool, bool], list[tuple[int, Finding]]] = {}
    for number, frame in enumerate(series.frames):
        for one in check_data(frame, stated_variance and stated_variance * series._levels[number]):
            alike.setdefault((one.cause, one.harmful, one.samples is None), []).append(
                (number, one)
            )
    findings = []
    for group in alike.values():
        is_common = len(group) > _MOST_TOLD_APART
        for told in [group] if is_common else [[pair] for pair in group]:
            (number, first), samples = told[0], None
            if first.samples is not None:
                samples = np.zeros((len(series), *first.samples.shape), bool)
                for own, one in told:
                    samples[own] |= np.asarray(one.samples)
            others = sorted({own for own, _ in told} - {number})
            more = f" The same kind of fault is in {named('frame', others)}." if others else ""
            findings.append(
                replace(first, message=f"Frame {number}: {first.message}{more}", samples=samples)
            )
    return findings


def repaired_mask(scan: Scan, findings: list[Finding]) -> np.ndarray | None:
    """The scan's mask without the bad samples, as whole rows if it can be. None if unchanged.

    A series has a mask for each frame, along a first axis.
    """
    bad = [one.samples for one in findings if one.harmful and one.samples is not None]
    if not bad or isinstance(first_frame(scan), RFProjections):
        return None
    planes = np.any(bad, axis=0)
    frames, shape = planes.shape[:-2], planes.shape[-2:]
    mask = scan.measured.reshape(*frames, -1, *shape)[..., 0, :, :] & ~planes
    given = first_frame(scan).mask  # type: ignore[attr-defined]
    if given.size == np.prod(shape):
        return mask.reshape(*frames, *given.shape)
    return mask[..., 0] if (mask == mask[..., :1]).all() else mask


class _Search:
    """The findings so far, and the samples with those faults taken out."""

    def __init__(self, readouts: Readouts) -> None:
        self.readouts = readouts
        self.findings: list[Finding] = []

    def note(self, findings: Iterable[Finding], blank: bool = True) -> bool:
        """Record findings, and say whether any is harmful."""
        findings = list(findings)
        for finding in findings:
            if blank and finding.samples is not None:
                self.readouts = self.readouts.blanked(finding.samples)
            if finding.harmful and finding.samples is not None:
                # The spikes of a bad line are not a second fault.
                self.findings = [
                    one
                    for one in self.findings
                    if one.samples is None or (one.samples & ~finding.samples).any()
                ]
        self.findings += findings
        return any(finding.harmful for finding in findings)


def _check_echoes(search: _Search, scan: RFSamples | RFProjections) -> None:
    if scan.problems():  # it is not RF, or lacks its mask
        return
    search.note(spikes(search.readouts))
    search.note(bad_lines(search.readouts))
    lines = search.readouts
    if isinstance(scan, RFProjections):
        search.note(bad_lines(lines.turned()))
        # A tone is one only in depth.
        rf = search.readouts.values @ np.linalg.pinv(scan.matrix).T
        lines = replace(lines, values=rf, measured=np.ones(rf.shape[1:], bool))
    search.note(interference(lines))


def _check_kspace(search: _Search, scan: Scan) -> None:
    readouts = search.readouts
    is_object = geometry.has_peak(readouts)
    # A field map moves the peak, and the operator knows by how much.
    moves_peak = isinstance(scan, NonCartesianKSpace) and scan.rate_map is not None
    if is_object and not moves_peak and search.note(geometry.wrong_centre(readouts)):
        return  # the other checks measure from the centre
    bad, findings = bad_channels(readouts)
    if search.note(findings):
        search.readouts = replace(readouts, values=readouts.values * ~bad[:, None, None])
    search.note(spikes(search.readouts))
    search.note(bad_lines(search.readouts))
    if readouts.kind == "grid":
        search.note(bad_lines(search.readouts.turned()))
    directions = search.readouts.directions()
    if any(search.note(interference(lines)) for lines in directions):
        return  # it has a phase of its own in each line, and crosses the edge of the image
    if not is_object:
        return
    if isinstance(scan, NonCartesianKSpace):
        search.note(motion_on_path(search.readouts, scan.times))
    elif not any(search.note(motion_on_grid(lines)) for lines in directions):
        search.note(geometry.fold_over(search.readouts))
