"""Samples far above their neighbours, as a spark or a loose contact leaves them."""

from collections.abc import Iterator

import numpy as np
import scipy.ndimage

from sparsescan.diagnostics.data.findings import Finding, listed
from sparsescan.diagnostics.data.readouts import Readouts

# In amplitude. A lattice's peaks in k-space and a wire's echoes stand out too, but many together.
# So the limit is a multiple of what a scan's runners-up reach, within these bounds.
_LIMITS, _RUNNER_UP, _MARGIN = (4.5, 12.0), 12, 3.0
_TOWERING = 2.5  # over every sample that is not suspect
_NEIGHBOURS = np.r_[-8:0, 1:9]
# The level of the neighbours is their fifth largest, so that a short burst cannot hide itself.
# Gaps can leave an echo with only a sample or two, so there it is their second largest.
_RANK_IN_KSPACE, _RANK_IN_ECHOES = 5, 2
_MOST_CANDIDATES = 4096


def spikes(readouts: Readouts) -> Iterator[Finding]:
    channels, lines, samples = candidates = _candidates(readouts)
    power = readouts.power[candidates]
    with np.errstate(divide="ignore"):
        heights = np.sqrt(power / _expected_power(readouts, candidates))
    heights[~np.isfinite(heights)] = 0
    runner_up = np.sort(heights)[-_RUNNER_UP:].min(initial=_LIMITS[1])
    found = np.flatnonzero(heights > np.clip(_MARGIN * runner_up, *_LIMITS))
    if found.size and not readouts.is_kspace:
        # However lone, an echo is no spike unless it is well above the scan's brightest ones.
        echoes = np.sort(readouts.power[0, readouts.live])
        found = found[power[found] > _MARGIN**2 * echoes[-max(_RUNNER_UP, len(echoes) // 200)]]
        # Beside a gap or an end, a sample may be all that is left of an echo.
        live, depths = np.pad(readouts.live, ((0, 0), (1, 1))), samples[found]
        is_flanked = live[lines[found], depths] & live[lines[found], depths + 2]
        towers = power[found] > _TOWERING**2 * echoes[-len(found) - 1]
        found = found[is_flanked | towers | (heights[found] > 2 * _LIMITS[0])]
    if not found.size:
        return
    found = found[np.argsort(-power[found], kind="stable")]
    bad = np.zeros(readouts.measured.shape, bool)
    bad[lines[found], samples[found]] = True
    order = -1 if readouts.is_turned else 1
    places = dict.fromkeys((int(lines[one]), int(samples[one]))[::order] for one in found)
    count = "A spike stands" if len(places) == 1 else f"{len(places)} spikes stand up to"
    yield Finding(
        "spike",
        f"{count} {heights[found].max():.0f} times above the neighbouring samples"
        f"{readouts.in_channels(channels[found])}, at ({', '.join(readouts.names[::order])}) "
        f"{listed(places)}.",
        readouts.is_harmful(power[found].sum()),
        readouts.as_data(bad),
    )


def _candidates(readouts: Readouts) -> tuple[np.ndarray, ...]:
    """The largest samples among those that stand out at all. Only they can do harm."""
    roots = np.sqrt(np.sqrt(readouts.power, dtype=np.float32))
    sums, counts = (
        scipy.ndimage.uniform_filter1d(values, 4 * len(_NEIGHBOURS) + 1)
        for values in (roots, readouts.live.astype(np.float32))
    )
    standing = np.flatnonzero((roots * counts > 1.5 * sums) & (roots > 0))
    if len(standing) > _MOST_CANDIDATES:
        sizes = roots.ravel()[standing]
        standing = standing[np.argpartition(-sizes, _MOST_CANDIDATES)[:_MOST_CANDIDATES]]
    return np.unravel_index(standing, roots.shape)


def _expected_power(readouts: Readouts, candidates: tuple[np.ndarray, ...]) -> np.ndarray:
    """The most that any of a sample's neighbourhoods gives reason to expect.

    A feature of the object continues along its line, or across the lines, or has a twin at −k.
    """
    channels, lines, samples = candidates
    length = readouts.measured.shape[1]
    power = readouts.power.reshape(len(readouts.power), -1)
    along = np.flatnonzero(readouts.live)
    if len(along) <= 4 * len(_NEIGHBOURS):
        return np.full(len(channels), np.inf)
    # Samples are neighbours if they come close together in an order, and in the same group.
    across = np.arange(power.shape[1]) % length
    orders = [(along, along // length)]
    if readouts.kind == "path":
        orders.append((along[np.argsort(readouts.radius.ravel()[along], kind="stable")], 0 * along))
    else:
        order = along[np.argsort(across[along], kind="stable")]
        orders.append((order, across[order]))
    levels, nth = [], _RANK_IN_KSPACE if readouts.is_kspace else _RANK_IN_ECHOES
    for order, groups in orders:
        rank = np.zeros(power.shape[1], int)
        rank[order] = np.arange(len(order))
        own = rank[lines * length + samples, None]
        near = own + _NEIGHBOURS
        beyond = (near < 0) | (near >= len(order)) | (groups[near % len(order)] != groups[own])
        near = np.where(beyond, own - _NEIGHBOURS, near) % len(order)
        levels.append(np.sort(power[channels[:, None], order[near]])[:, -nth])
    if readouts.kind == "grid":
        rows, columns = readouts.twins(lines, 0), readouts.twins(samples, 1)
        twins = readouts.power[channels[:, None, None], rows[..., None], columns[:, None]]
        levels.append(twins.max(axis=(1, 2)))
    if not readouts.is_kspace:  # a dark region is no measure for an echo in it
        levels.append(np.quantile(power[:, along], 0.95, axis=1)[channels])
    return np.max(levels, axis=0)
