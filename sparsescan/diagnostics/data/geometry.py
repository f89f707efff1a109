"""Where k-space has its centre, and whether the object fits the field of view."""

from collections.abc import Iterator

import numpy as np
import scipy.ndimage

from sparsescan.diagnostics.data.findings import Finding
from sparsescan.diagnostics.data.readouts import Readouts
from sparsescan.linalg.fourier import to_image

# In samples. An uneven field moves a gradient echo's peak by a few, which the phase map follows.
_FURTHEST_PEAK = 7
_CLEAR_PEAK = 10.0  # in power
_SMALLEST_IMAGE = 24
# The share of the object's width that must cross the edge. A neck or a nose often does, harmlessly.
_FOLDED, _TOUCHING = 0.65, 0.25
# Tissue that fills the frame both ways is a cropped or a synthetic image, and not a fold.
_FILLED = 0.85


def has_peak(readouts: Readouts) -> bool:
    """Whether k-space falls away from a peak, as an object's does and white noise does not."""
    level = readouts.level[readouts.live]
    return len(level) >= 100 and bool(level.max() - np.median(level) > np.log(_CLEAR_PEAK))


def wrong_centre(readouts: Readouts) -> Iterator[Finding]:
    assert readouts.places is not None
    level = readouts.level
    radius = np.where(readouts.live, readouts.radius, np.inf)
    near = radius <= radius.min() + 2
    if level.max() - level[near].max() < np.log(_CLEAR_PEAK) / 2:
        return
    power = readouts.power.sum(axis=0) * (level > level.max() - 1)
    peak = np.unravel_index(power.argmax(), power.shape)
    if readouts.kind == "path":
        if radius[peak] > radius.min() + _FURTHEST_PEAK / 2:
            yield Finding(
                "centre",
                f"The signal peaks at sample {peak[1]} of shot {peak[0]}, which the trajectory "
                f"puts {radius[peak]:.0f} steps from the centre of k-space. Check that the "
                "trajectory is centred on zero, and that it is in the order of the samples.",
            )
        return
    shift = -readouts.places[peak]
    if np.abs(shift).max() <= _FURTHEST_PEAK:
        return
    halves = np.array(power.shape) // 2
    axes = tuple((np.flatnonzero(halves - np.abs(shift) <= _FURTHEST_PEAK) - 2).tolist())
    repair = f"np.roll(data, {tuple(shift.tolist())}, axis=(-2, -1))"
    if len(axes) == np.sum(np.abs(shift) > _FURTHEST_PEAK):
        repair = f"np.fft.fftshift(data, axes={axes})"
    yield Finding(
        "centre",
        f"K-space is not centred: it peaks at (row, column) ({peak[0]}, {peak[1]}), and its centre "
        f"must be at {tuple(halves.tolist())}. Fit {repair}, and shift the mask with it.",
    )


def fold_over(readouts: Readouts) -> Iterator[Finding]:
    rows, columns = readouts.measured.shape
    # Without its centre, the zero-filled image folds whatever the object.
    centre = readouts.measured[rows // 2 - 2 : rows // 2 + 3, columns // 2 - 2 : columns // 2 + 3]
    if min(rows, columns) < _SMALLEST_IMAGE or not centre.all():
        return
    image = np.linalg.norm(to_image(readouts.values), axis=0)
    image = scipy.ndimage.gaussian_filter(image, (rows / 100, columns / 100), mode="wrap")
    # Half the object's typical brightness, above that of the background.
    typical = np.quantile(image[image > image.mean()], 0.5)
    inside = image > max(typical / 2, 1.5 * np.quantile(image, 0.02))
    if not inside.any():
        return
    widths = [inside.sum(axis=1 - axis) / inside.any(axis=axis).sum() for axis in (0, 1)]
    crossing = [min(width[0], width[-1]) for width in widths]
    # The scanner filters along the readout, so only the other direction folds.
    axes = [int(lines.is_turned) for lines in readouts.directions()]
    for axis in (0, 1):
        name, share, width = readouts.names[axis], crossing[axis], widths[axis]
        if share > _FOLDED and width[len(width) // 2] == 0:
            yield Finding(
                "centre",
                f"The image is off centre by half the field of view: the object lies across the "
                f"first and last {name}s, and the middle is empty. Negate every second {name} of "
                "k-space.",
            )
        elif axis in axes and share > _TOUCHING and crossing[1 - axis] < _FILLED:
            yield Finding(
                "fold-over",
                f"Fold-over: {share:.0%} of the object's width runs off the first and last {name}s "
                f"of the image, so what lies beyond the field of view is wrapped onto the other "
                f"side. If {name}s of k-space were skipped, put them back as unmeasured; otherwise "
                "only a scan with a larger field of view removes it.",
                bool(share > _FOLDED and share >= max(crossing[one] for one in axes)),
            )
