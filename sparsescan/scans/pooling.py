"""Coil maps for a series, from all its frames together."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsescan.errors import InputError
from sparsescan.linalg.fourier import to_image
from sparsescan.scans.calibration.centre import has_centre, low_resolution_window
from sparsescan.scans.calibration.reference import gridded_centre
from sparsescan.scans.kspace import KSpace
from sparsescan.scans.noncartesian import NonCartesianKSpace

# Frames that all have a centre of this half-width need no lines from each other.
_ENOUGH_REACH = 4
# A frame's own maps were fitted to its noise too, so shared ones may leave this many times as much
# of its low-resolution images, and this share of their energy besides.
_WORSE, _NEGLIGIBLE = 1.5, 2e-3


def _lacks_maps(frame: Any) -> bool:
    return getattr(frame, "num_coils", 1) > 1 and frame.sensitivities is None


def with_shared_maps(frames: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[str, ...]]:
    """The frames and a note. Slices see the coils differently, and are left to find their own."""
    if not all(map(_lacks_maps, frames)):
        return frames, ()
    pool = _pooled_grid if isinstance(frames[0], KSpace) else _pooled_trajectory
    pooled = pool(frames).calibrated()
    maps = pooled.sensitivities
    if any(_has_better_maps(frames[i], maps) for i in {0, len(frames) // 2, len(frames) - 1}):
        return frames, ("The frames see the coils differently, so each has its own maps.",)

    def sharing(frame: Any) -> Any:
        found = {"sensitivities": maps}
        if isinstance(frame, NonCartesianKSpace) and frame.noise_covariance is None:
            found["noise_covariance"] = pooled.noise_covariance
        return replace(frame, **found, estimated=(*frame.estimated, *found))

    return tuple(map(sharing, frames)), (
        "One set of coil maps serves all the frames, and comes from them all.",
    )


def _pooled_grid(frames: tuple[KSpace, ...]) -> KSpace:
    masks, data = (np.array([getattr(f, name) for f in frames]) for name in ("plane_mask", "data"))
    if has_centre(common := np.asarray(masks.all(axis=0)), _ENOUGH_REACH):
        # A mean would do, but echoes of opposite phase cancel in it.
        values = data[..., common].reshape(len(frames), -1)
        strongest = np.linalg.eigh(values @ values.conj().T)[1][:, -1]
        return KSpace(np.tensordot(strongest.conj(), data, 1), common)
    return KSpace(data.sum(axis=0) / masks.sum(axis=0).clip(1), np.asarray(masks.any(axis=0)))


def _pooled_trajectory(frames: tuple[NonCartesianKSpace, ...]) -> NonCartesianKSpace:
    points, values = zip(*(frame._plain_samples() for frame in frames), strict=True)
    # Each frame is turned to the phase of the first at the centre, so that none cancels another.
    centres = [
        v[:, np.linalg.norm(p, axis=1).argmin()] for p, v in zip(points, values, strict=True)
    ]
    turns = np.exp(-1j * np.angle(np.dot(centres, centres[0].conj())))
    data = np.hstack([turn * one for turn, one in zip(turns, values, strict=True)])
    return NonCartesianKSpace(
        data, np.vstack(points), frames[0].shape, noise_covariance=frames[0]._covariance
    )


def _has_better_maps(frame: Any, maps: Any) -> bool:
    try:
        own = frame.calibrated().sensitivities
    except InputError:  # too few samples to tell
        return False
    if isinstance(frame, KSpace):
        kspace, mask = frame.data, frame.plane_mask
    else:
        points, values = frame._plain_samples()
        kspace, mask = gridded_centre(points, values, frame.shape)
        before = np.array(frame.shape) // 2 - np.array(mask.shape) // 2
        gaps = np.column_stack([before, np.subtract(frame.shape, mask.shape) - before]).tolist()
        kspace, mask = np.pad(kspace, [(0, 0), *gaps]), np.pad(mask, gaps)
    low = to_image(kspace * low_resolution_window(mask))
    left = [np.sum(np.abs(low - s * np.sum(s.conj() * low, axis=0)) ** 2) for s in (maps, own)]
    return bool(left[0] > _WORSE * left[1] + _NEGLIGIBLE * np.sum(np.abs(low) ** 2))
