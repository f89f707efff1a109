"""Tell k-space from ultrasound, and find its centre, by where the energy lies.

K-space has one sharp peak along both of its axes. An ultrasound image may fade with depth, but
its lines are about equally strong.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.choices import Doubt, option
from sparsescan.linalg.fourier import offsets, to_image
from sparsescan.scans.calibration.centre import centre_reach, hann_window
from sparsescan.scans.calibration.gaps import strength

# Power at the peak over the median. Real k-space has hundreds; the lines of an ultrasound image
# with a bright vessel wall reach about 20.
_FLAT, PEAKED, _TOO_PEAKED_FOR_LINES = 2.5, 6.0, 30.0
# An object that only wraps round is at most a few times stronger at the edges than in the middle.
_HOLLOW = 4.0
_FEWEST_FOR_POSITION = 3
_FEWEST_PAIRS = 32
_IN_STEP = 0.8  # the share of the shots' power at one place that lies in their mean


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
        return self.contrast > PEAKED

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


def normalised(data: np.ndarray) -> np.ndarray:
    """In double precision, finite, and at most 1 in size, so that any power of it is safe."""
    values = np.nan_to_num(data.astype(np.result_type(data, float)), posinf=0, neginf=0)
    return values / (np.abs(values).max() or 1)


def like_kspace(data: np.ndarray) -> bool:
    """Whether any two axes of an array peak as k-space does."""
    return sum(peak.like_kspace for peak in peaks(data)) >= 2


def infer_kind(data: np.ndarray, notes: list[str]) -> str:
    """For a (row, column) array."""
    rows, columns = peaks(data)
    peaked = rows.like_kspace and columns.like_kspace
    # Without a peak where one is expected, k-space would next be refused for its centre.
    placed = "" if peaked else f" with {option('centred', True)}"
    settle = f"pass {option('kind', 'kspace')}{placed}, or {option('kind', 'rf')}"
    if not np.iscomplexobj(data):
        if peaked:
            raise InputError(
                "the values are real, as RF is, but peak like k-space, which needs its "
                f"imaginary part too; to read them anyway, {settle}"
            )
        notes.append("Took the values as ultrasound RF, because they are real.")
        return "rf"
    if _is_smooth_image(data):
        raise InputError(
            "the values are complex but vary smoothly, like an MR image rather than its k-space "
            "or ultrasound IQ; save an MR image's centred Fourier transform instead, or for IQ "
            f"pass {option('kind', 'rf')}"
        )
    if peaked:
        notes.append("Took the values as k-space, because their energy has one sharp peak.")
        return "kspace"
    spike = columns.sharp and (columns.width <= 3 or columns.contrast > _TOO_PEAKED_FOR_LINES)
    if spike or (rows.sharp and abs(rows.index - rows.length // 2) <= 1):
        raise InputError(
            f"the complex values could be k-space or ultrasound IQ: their energy peaks at "
            f"({rows.index}, {columns.index}), but not as centred k-space does. Radial or "
            f"spiral samples need their trajectory; otherwise {settle}"
        )
    notes.append("Took the values as ultrasound IQ, because their energy is spread over the lines.")
    return "rf"


def _is_smooth_image(data: np.ndarray) -> bool:
    """Whether the array's spectrum looks more like k-space than the array does."""
    values = normalised(data)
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
            "k-space peaks along only one of its axes, as radial or spiral samples without their "
            "trajectory do, and half-transformed data; if "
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


def check_image_position(data: np.ndarray, mask: np.ndarray, notes: list[str]) -> None:
    """Doubt centred k-space whose object is cut by the image's edges and absent from its middle."""
    if not all(peak.sharp for peak in peaks(data)[-2:]):
        return
    try:
        reach = centre_reach(mask)
    except InputError:  # gaps alias the rows, or the columns, but leave the other axis as it is
        whole = [(mask == mask.any(axis, keepdims=True)).all() for axis in (0, 1)]
        reach, window = (mask.shape[0] * whole[0], mask.shape[1] * whole[1]), mask
    else:
        window = hann_window(mask.shape, reach)
    kspace = normalised(np.where(mask, data, 0)) * window
    power = np.abs(to_image(kspace)).reshape(-1, *mask.shape) ** 2
    shifted = []
    for axis, name in enumerate(("ky", "kx")):
        profile = power.sum(axis=(0, 2 - axis))
        distance = np.abs(offsets(len(profile))) / len(profile)
        middle, edges = profile[distance <= 1 / 32], profile[distance >= distance.max() - 1 / 16]
        full = edges.mean() > profile.max() / PEAKED
        if reach[axis] >= _FEWEST_FOR_POSITION and full and _HOLLOW * middle.min() < edges.mean():
            shifted.append(name)
    if shifted:
        notes.append(
            Doubt(
                "The object lies at the edges or corners of the image, and the middle is empty, as "
                f"when an fftshift is missing along {' and '.join(shifted)}. If so, change the "
                "sign of every second sample of k-space along "
                f"{'each axis' if len(shifted) > 1 else 'that axis'}."
            )
        )


def depth_looks_horizontal(rf: np.ndarray) -> bool:
    """Whether real RF oscillates along its second axis, and not along its first."""
    values = normalised(rf)
    values = np.where(values != 0, values - values.mean(), 0)
    return oscillates(values.T) and not oscillates(values)


def oscillates(lines: np.ndarray) -> bool:
    """Whether real values, with zeros for gaps, swing like RF along their first axis."""
    power = np.mean(lines[lines != 0] ** 2) if lines.any() else 0
    for lag in range(1, min(17, len(lines))):
        products = lines[lag:] * lines[:-lag]
        if np.count_nonzero(products) > _FEWEST_PAIRS and products.sum() < (
            -0.3 * power * np.count_nonzero(products)
        ):
            return True
    return False


def check_cartesian(data: np.ndarray) -> None:
    """Refuse complex samples whose shots all pass through one strong value: k-space's centre."""
    if like_kspace(data):
        return
    found, values = peaks(data), normalised(data)
    for along, across in permutations(range(data.ndim), 2):
        if found[along].contrast < _TOO_PEAKED_FOR_LINES or data.shape[across] < 3:
            continue
        shots = np.moveaxis(values, (along, across), (0, 1))
        shots = shots.reshape(*shots.shape[:2], -1)
        power = np.mean(np.abs(shots) ** 2, axis=(1, 2))
        common = np.mean(np.abs(shots.mean(axis=1)) ** 2, axis=1)
        centre = common.argmax()
        if common[centre] < max(_IN_STEP * power[centre], power.max() / PEAKED):
            continue
        # A probe's ringing is the same on every line too, but k-space fades all the way out.
        distance = np.abs(np.arange(len(power)) - centre)
        rings = [
            (distance > distance.max() / 2 / n) & (distance <= distance.max() / n)
            for n in (16, 8, 4, 2, 1)
        ]
        levels = np.array([np.median(power[ring]) for ring in rings if ring.any()])
        if (
            levels[0] > PEAKED * levels[2:].max(initial=0)
            and (levels[1:] < 1.5 * levels[:-1]).all()
        ):
            raise InputError(
                "every line passes through the same strong value, as the shots of a spiral or "
                "radial scan do; such samples need their trajectory, so pass both to "
                f"NonCartesianKSpace. If they are ultrasound IQ, pass {option('kind', 'rf')}"
            )
