"""A receiver driven past its range: many samples that share the one largest value."""

from collections.abc import Iterator

import numpy as np

from sparsescan.diagnostics.data.findings import Finding, listed
from sparsescan.diagnostics.data.readouts import Readouts

_ROUNDING = 1e-6  # of single precision
# Scanners let the very brightest echoes saturate, and the image hardly changes. In a small block,
# one such echo is a larger share. In k-space, the few largest samples hold most of the image.
_USUAL_SHARE_OF_ECHOES, _ONE_ECHO, _MOST_OF_A_BLOCK = 0.02, 100, 0.15


def clipping(readouts: Readouts) -> Iterator[Finding]:
    clipped = np.zeros(readouts.values.shape, bool)
    for channel, values in enumerate(readouts.values):
        clipped[channel, readouts.measured] = _at_the_limit(values[readouts.measured])
    samples = np.asarray(clipped.any(axis=0))
    if not samples.any():
        return
    share = samples.sum() / readouts.measured.sum()
    usual = np.clip(_ONE_ECHO / readouts.measured.sum(), _USUAL_SHARE_OF_ECHOES, _MOST_OF_A_BLOCK)
    spans = [
        f"{name}s {indices.min()} to {indices.max()}"
        for name, indices in zip(readouts.names, np.nonzero(samples), strict=True)
    ]
    yield Finding(
        "clipping",
        f"The receiver saturated: {samples.sum()} samples ({share:.2%}) are clipped at the same "
        f"largest value{readouts.in_channels(np.nonzero(clipped)[0])}, within {listed(spans)}. "
        "A scan at a lower gain would avoid it.",
        readouts.is_kspace or bool(share > usual),
        # The fit cannot do without the centre of k-space.
        None if readouts.is_kspace else readouts.as_data(samples),
    )


def _at_the_limit(values: np.ndarray) -> np.ndarray:
    """The values piled up at the top of their magnitude, or at either end of their parts."""
    parts = np.stack([values.real, values.imag])
    clipped = np.zeros(len(values), bool)
    ends = [side for side in (parts, -parts) if side.max() > 0.9 * np.abs(parts).max()]
    for sizes in (np.abs(values)[None], *ends):
        tied = sizes >= sizes.max() * (1 - _ROUNDING)
        if 2 * tied.any(axis=0).sum() > len(values):  # constant or binary, and so no echo
            continue
        # Rounding and symmetry make ties too, but as many at the next value down.
        lower = sizes[~tied]
        by_chance = np.sum(lower >= lower.max() * (1 - _ROUNDING))
        found = values[tied.any(axis=0)]
        # Shots that cross without noise repeat a whole value; clipping leaves its phase free.
        if np.iscomplexobj(values) and np.abs(found - found[0]).max() < 0.01 * sizes.max():
            continue
        count = len(found)
        if count > 2 * by_chance + 3 * np.sqrt(by_chance - 1) and not _is_coarse(sizes, count):
            clipped |= tied.any(axis=0)
    return clipped


def _is_coarse(sizes: np.ndarray, ties: int) -> bool:
    """Whether the values take so few steps that this many could share the top one by chance."""
    top = np.sort(sizes[sizes > sizes.max() / 2])[:-ties]
    repeats = len(top) / max(1, np.sum(np.diff(top) > _ROUNDING * sizes.max()) + 1)
    return bool(repeats > 1.5 and ties < 3 * repeats + 5)
