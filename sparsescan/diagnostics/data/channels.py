"""Coil channels that are dead, noisy, or out of step with the others."""

import numpy as np

from sparsescan.diagnostics.data.findings import Finding, named
from sparsescan.diagnostics.data.readouts import Readouts

# The power at the centre of k-space over that at its edge.
_NO_SIGNAL, _CLEAR_SIGNAL = 3.0, 30.0
_NOISY = 25.0  # in power, over the usual channel's edge
_FEWEST_TO_OUTVOTE = 4
_TAPS = 5
# Shares of a channel's signal that the others cannot predict: a bad one's, and the usual one's.
_STRANGE, _ALIKE = 0.5, 0.15


def bad_channels(readouts: Readouts) -> tuple[np.ndarray, list[Finding]]:
    """Which channels are bad, and why."""
    blank = np.asarray(~readouts.values.any(axis=(1, 2)))
    faults = {"dead: every sample is zero": blank}
    if len(blank) > 1:
        order = np.argsort(readouts.radius[readouts.live], kind="stable")
        power = readouts.power[:, readouts.live][:, order]
        centre, edge = power[:, : max(16, len(order) // 100)], power[:, -len(order) // 4 :]
        floor = np.median(edge, axis=1) / np.log(2) + 1e-30
        contrast = centre.mean(axis=1) / floor
        usual_floor = np.quantile(floor[~blank], 0.5, method="lower")
        usual_contrast = np.quantile(contrast[~blank], 0.5, method="higher")
        if usual_contrast > _CLEAR_SIGNAL:
            noisy = (floor > _NOISY * usual_floor) & (contrast < usual_contrast / 5)
            silent = (contrast < _NO_SIGNAL) & ~blank & ~noisy
            strange = _out_of_step(readouts, floor, ~(blank | noisy | silent))
            faults |= {
                "bad: the noise is far above that of the other coils": noisy,
                "dead: noise alone, with no signal": silent,
                "bad: the signal is out of step with that of the other coils": strange,
            }
    findings = [
        Finding(
            "channel",
            f"Coil {named('channel', np.flatnonzero(bad))} {'are' if bad.sum() > 1 else 'is'} "
            f"{fault}. Fit np.delete(data, {np.flatnonzero(bad).tolist()}, axis=0), and delete the "
            "same from any coil maps and noise covariance.",
        )
        for fault, bad in faults.items()
        if bad.any()
    ]
    return np.any(list(faults.values()), axis=0), findings


def _out_of_step(readouts: Readouts, floor: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Coils see one object through smooth maps, so a few samples of the others predict each."""
    strange, coils = np.zeros(len(usable), bool), int(usable.sum())
    lines = readouts.directions()[0]
    if coils < _FEWEST_TO_OUTVOTE or lines.live.shape[1] < _TAPS:
        return strange
    window = np.lib.stride_tricks.sliding_window_view
    whole = np.argwhere(window(lines.live, _TAPS, axis=1).all(axis=2))
    wanted = 6 * _TAPS * coils  # many more samples than weights
    if len(whole) < wanted:
        return strange
    middles = whole[:, 0], whole[:, 1] + _TAPS // 2
    chosen = whole[np.argsort(-lines.level[middles], kind="stable")[:wanted]]
    values = window(lines.values, _TAPS, axis=2)[:, *chosen.T][usable].swapaxes(0, 1)
    # Alike in size, so that the peak of k-space does not decide.
    weights = 1 / np.maximum(np.linalg.norm(values, axis=(1, 2)), 1e-30)
    rows = (values * weights[:, None, None]).reshape(wanted, -1)
    gram = rows.conj().T @ rows
    precision = np.linalg.inv(gram + 1e-9 * np.diag(np.diag(gram) + 1e-30))
    own = np.einsum("cicj->cij", precision.reshape(coils, _TAPS, coils, _TAPS))
    left = np.linalg.inv(own)[:, _TAPS // 2, _TAPS // 2].real
    noise = floor[usable] * np.sum(weights**2)
    shares = (left - 2 * noise) / (np.diag(gram).real[_TAPS // 2 :: _TAPS] + 1e-30)
    strange[usable] = (shares > _STRANGE) & (np.median(shares) < _ALIKE)
    return strange
