"""Tell k-space from ultrasound, and find its centre, by where the energy lies.

K-space has one sharp peak along both of its axes. An ultrasound image may fade with depth, but
its lines are about equally strong.
"""

from dataclasses import dataclass

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.choices import option
from sparsescan.scans.calibration.gaps import strength

# Power at the peak over the median. Real k-space has hundreds; the lines of an ultrasound image
# with a bright vessel wall reach about 20.
_FLAT, _PEAKED, _TOO_PEAKED_FOR_LINES = 2.5, 6.0, 30.0


@dataclass(frozen=True)
class Peak:
    """The strongest place along an axis, and its power over that of the median place."""

    index: int
    length: int
    contrast: float
    width: int  # places above half the peak
    two_sided: bool  # whether both ends of the axis are strong

    @property
    def sharp(self) -> bool:
        return self.contrast > _PEAKED

    @property
    def in_middle(self) -> bool:
        return abs(self.index - self.length // 2) <= max(self.length // 8, self.length > 4)

    @property
    def at_ends(self) -> bool:
        near = min(self.index, self.length - self.index) <= max(self.length // 16, 1)
        return near and self.two_sided and not self.in_middle

    @property
    def like_kspace(self) -> bool:
        return self.sharp and (self.in_middle or self.at_ends)


def peaks(data: np.ndarray) -> list[Peak]:
    """One for each axis. Zeros do not count, so that the sampling density makes no peak."""
    sizes = strength(data.reshape(1, -1)).reshape(data.shape)
    power = (sizes / (sizes.max() or 1)) ** 2
    found = []
    for axis, length in enumerate(data.shape):
        others = tuple(other for other in range(data.ndim) if other != axis)
        counts = np.count_nonzero(sizes, axis=others)
        profile = power.sum(others) / np.maximum(counts, 1)
        # A line with few samples has a noisy mean, which must not pass for a peak.
        profile *= np.minimum(1, 4 * counts / max(counts.max(), 1))
        typical = max(float(np.median(profile[counts > 0])), 1e-30) if counts.any() else 1.0
        contrast, reach = profile.max() / typical, max(length // 16, 2)
        width = int(np.sum(profile > profile.max() / 2))
        two_sided = min(profile[:reach].max(), profile[-reach:].max()) > typical * np.cbrt(contrast)
        found.append(Peak(int(profile.argmax()), length, contrast, width, two_sided))
    return found


def infer_kind(data: np.ndarray, notes: list[str]) -> str:
    """For a (row, column) array."""
    rows, columns = peaks(data)
    settle = f"pass {option('kind', 'kspace')} or {option('kind', 'rf')}"
    like_kspace = rows.like_kspace and columns.like_kspace
    if not np.iscomplexobj(data):
        if like_kspace:
            raise InputError(
                "the values are real, as RF is, but peak like k-space, which needs its "
                f"imaginary part too; to read them anyway, {settle}"
            )
        notes.append("Took the values as ultrasound RF, because they are real.")
        return "rf"
    if _is_smooth_image(data):
        raise InputError(
            "the values are complex but vary smoothly, like an MR image rather than its k-space "
            f"or ultrasound IQ; to read them anyway, {settle}"
        )
    if like_kspace:
        notes.append("Took the values as k-space, because their energy has one sharp peak.")
        return "kspace"
    spike = columns.sharp and (columns.width <= 3 or columns.contrast > _TOO_PEAKED_FOR_LINES)
    if spike or (rows.sharp and abs(rows.index - rows.length // 2) <= 1):
        raise InputError(
            f"the complex values could be k-space or ultrasound IQ: their energy peaks at "
            f"({rows.index}, {columns.index}), but not as centred k-space does; {settle}"
        )
    notes.append("Took the values as ultrasound IQ, because their energy is spread over the lines.")
    return "rf"


def _is_smooth_image(data: np.ndarray) -> bool:
    """Whether the array's spectrum looks more like k-space than the array does."""
    values = np.nan_to_num(data.astype(complex), nan=0, posinf=0, neginf=0)
    values /= np.abs(values).max() or 1
    # The mean is left out, since a receiver's offset also makes a peak.
    spectrum = np.abs(np.fft.fft2(values - values.mean(), norm="ortho")) ** 2
    lowest = spectrum[np.ix_(*(np.arange(-2, 3) % size for size in data.shape))].max()
    return bool(lowest > max(0.02 * spectrum.sum(), 30 * spectrum.mean(), 2.0))


def uncentred_axes(data: np.ndarray, centred: bool | None, notes: list[str]) -> tuple[int, ...]:
    """The axes of (..., ky, kx) k-space that have their centre at index 0."""
    if centred is not None:
        notes += [] if centred else ["Moved the centre of k-space from the corners to the middle."]
        return () if centred else (-2, -1)
    rows, columns = found = peaks(data)[-2:]
    if not (rows.sharp or columns.sharp):
        notes.append("K-space has no clear peak; assumed that it is centred.")
        return ()
    if min(rows.contrast, columns.contrast) < _FLAT:
        raise InputError(
            "k-space peaks along only one of its axes, as radial or half-transformed data do; if "
            f"it is Cartesian, pass {option('centred', True)} or {option('centred', False)}"
        )
    if not all(peak.in_middle or peak.at_ends for peak in found):
        raise InputError(
            f"k-space of {rows.length}×{columns.length} peaks at ({rows.index}, {columns.index}), "
            "neither in the middle nor in the corners; pad a partial scan with zeros until its "
            f"peak is in the middle, or pass {option('centred', True)} or "
            f"{option('centred', False)}"
        )
    moved = {name: axis for name, axis in (("ky", -2), ("kx", -1)) if found[axis].at_ends}
    notes.append(
        f"K-space peaks at the ends of {' and '.join(moved)}; moved its centre to the middle."
        if moved
        else "K-space peaks in the middle, so it is centred."
    )
    return tuple(moved.values())


def depth_looks_horizontal(rf: np.ndarray) -> bool:
    """Whether real RF oscillates along its second axis, and not along its first."""
    values = np.nan_to_num(rf.astype(float), nan=0, posinf=0, neginf=0)
    values = np.where(values != 0, values - values.mean(), 0) / (np.abs(values).max() or 1)

    def oscillates(lines: np.ndarray) -> bool:
        lags = range(1, min(17, len(lines)))
        return any(np.sum(lines[lag:] * lines[:-lag]) < -0.3 * np.sum(lines**2) for lag in lags)

    return oscillates(values.T) and not oscillates(values)
