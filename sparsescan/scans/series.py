"""Frames, echoes or slices that are reconstructed together."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from sparsescan.errors import InputError, whole_number
from sparsescan.operators.frames import Framewise
from sparsescan.operators.site import SiteOperator, uneven
from sparsescan.scans.base import Scan, root_mean_square
from sparsescan.scans.calibration.echoes import Echoes
from sparsescan.scans.kspace import KSpace
from sparsescan.scans.noncartesian import NonCartesianKSpace
from sparsescan.scans.pooling import with_shared_maps
from sparsescan.scans.problem import Problem
from sparsescan.scans.refinement import refined
from sparsescan.scans.rf import RFProjections


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Series(Scan):
    """Scans of one kind and shape, each with its own mask or trajectory, in the order taken.

    Images, `data` and `truth` gain a first axis. `series[t]` is a frame, and `series[a:b]` a
    shorter series.

    Args:
        scans: At least two.
        truth: The full series' images. Left out: the frames' own, if they all have one.
        notes: Where the series came from. The frames' notes are added.
        _noise_levels: Private. Each frame's noise variance, relative to their mean.
    """

    frames: tuple[Any, ...]
    _noise_levels: np.ndarray | None

    def __init__(
        self,
        scans: Iterable[Scan],
        *,
        truth: np.ndarray | None = None,
        notes: tuple[str, ...] = (),
        _noise_levels: np.ndarray | None = None,
    ) -> None:
        frames = _checked_frames(scans)
        if truth is None and all(frame.truth is not None for frame in frames):
            truth = np.array([frame.truth for frame in frames])
        self._set(frames=frames, truth=truth, notes=notes, _noise_levels=_noise_levels)
        self._set(data=np.array([frame.data for frame in frames]))
        self._check_common_fields()
        notes = (*self.notes, *(note for frame in frames for note in frame.notes))
        self._set(notes=tuple(dict.fromkeys(notes)))

    def __len__(self) -> int:
        return len(self.frames)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.frames)

    def __getitem__(self, index: int | slice) -> Any:
        if not isinstance(index, slice):
            return self.frames[index]
        truth = None if self.truth is None else self.truth[index]
        kept = range(len(self))[index]
        note = f"Kept {len(kept)} of {len(self)} frames, from frame {kept.start}."
        return Series(self.frames[index], truth=truth, notes=(*self.notes, note))

    def _each(self, function: Callable[..., Any], *arrays: Any) -> list:
        """`function(frame, *arrays[t])` for each frame. An error names the frame."""
        answers = []
        for index, inputs in enumerate(zip(self.frames, *arrays, strict=True)):
            try:
                answers.append(function(*inputs))
            except InputError as error:
                raise InputError(f"frame {index}: {error}") from error
        return answers

    def _stacked(self, method: str, *arrays: Any) -> np.ndarray:
        return np.array(self._each(lambda frame, *own: getattr(frame, method)(*own), *arrays))

    def _of(self, frames: Iterable[Scan], **changes: Any) -> Self:
        kept = {name: getattr(self, name) for name in ("truth", "notes", "_noise_levels")}
        return type(self)(frames, **(kept | changes))

    def _changed(self, **changes: Any) -> Self:
        frames: Iterable[Scan] = self.frames
        if "data" in changes:
            frames = self._each(lambda frame, own: replace(frame, data=own), changes.pop("data"))
        return self._of(frames, **changes)

    @cached_property
    def _levels(self) -> np.ndarray:
        """Echoes may differ in bandwidth, and only a Cartesian scan shows its noise beforehand."""
        if self._noise_levels is not None:
            return self._noise_levels
        variances = np.array(self._each(lambda frame: getattr(frame, "noise_variance", 1.0)))
        return variances / variances.mean()

    @property
    def default_model(self) -> str:  # type: ignore[override]
        is_mri = isinstance(self[0], KSpace | NonCartesianKSpace)
        return KSpace.default_model if is_mri else self[0].default_model

    @property
    def direct_name(self) -> str:  # type: ignore[override]
        return self[0].direct_name

    @property
    def value_name(self) -> str:
        return self[0].value_name

    @property
    def image_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return len(self), *self[0].image_shape

    @cached_property
    def measured(self) -> np.ndarray:
        return np.array([frame.measured for frame in self.frames])

    @property
    def share(self) -> float:
        return float(np.mean([frame.share for frame in self.frames]))

    def calibrated(self) -> Self:
        """With coil maps from all the frames together, unless the frames see different coils."""
        return self._calibrated

    @cached_property
    def _calibrated(self) -> Self:
        frames, notes = with_shared_maps(self.frames)
        calibrated = self._of(frames)._each(lambda frame: frame.calibrated())
        is_same = all(a is b for a, b in zip(calibrated, self.frames, strict=True))
        return self if is_same else self._of(calibrated, notes=(*self.notes, *notes))

    def calibrated_as(self, other: Self) -> Self:
        return self._of(self._each(lambda frame, like: frame.calibrated_as(like), other.frames))

    def operator(self) -> Framewise:
        return Framewise.of(self.calibrated()._each(lambda one: one.operator()), np.ones(len(self)))

    def white_data(self) -> np.ndarray:
        scan = self.calibrated()
        return (scan._stacked("white_data").T / np.sqrt(scan._levels)).T

    def problem(self, *, remove_phase: bool = True) -> Problem:
        """The site is (part, frame, row, column), with one part if the images are real."""
        own = self.calibrated()._each(lambda frame: frame.problem(remove_phase=remove_phase))
        return self._joined(own)

    def _refined_problem(self, is_required: bool) -> Problem:
        own = self.calibrated()._each(lambda frame: frame.problem())
        return self._joined(refined(own, is_required))

    def _joined(self, own: Sequence[Problem]) -> Problem:
        scales, weights = np.array([one.scale for one in own]), self.calibrated()._levels ** -0.5
        scale, operators = np.float64(root_mean_square(scales)), [one.operator for one in own]
        factors = weights * scales / scale

        def stacked(values: Iterable[Any], shape: tuple[int, ...]) -> np.ndarray:
            return np.array([np.broadcast_to(one, shape) for one in values])

        plane, parts = own[0].shape[-2:], operators[0].parts or 1
        gains = (one.spectrum.mean() if one.gain is None else one.gain for one in operators)
        operator = SiteOperator(
            Framewise.of([one.inner for one in operators], weights),
            stacked((one.measured for one in operators), own[0].data.shape),
            np.tensordot(weights**2, [one.spectrum for one in operators], 1) / len(self),
            uneven(np.tensordot(weights**2, stacked(gains, plane), 1) / len(self)),
            parts,
        )
        return Problem(
            operator,
            (np.array([one.data for one in own]).T * factors).T,
            np.mean(factors**2 * [one.noise_variance for one in own]),
            scale,
            (parts, len(self), *plane),
            None if own[0]._phase is None else np.array([one._phase for one in own]),
            _stacked_fields([one._offset * one.scale / scale for one in own]),
            _stacked_fields([one._live for one in own]),
            jax.tree.map(lambda *leaves: np.stack(leaves), *(one._subpixels for one in own)),
            _tells_noise=all(one._tells_noise for one in own),
            _notes=tuple(dict.fromkeys(note for one in own for note in one._notes)),
        )

    def echoes(self) -> Echoes:
        """For ultrasound."""
        data, live, offsets, notes = zip(*self._each(lambda frame: frame.echoes()), strict=True)
        unique = tuple(dict.fromkeys(note for own in notes for note in own))
        return Echoes(np.array(data), np.array(live), _stacked_fields(offsets), unique)

    def direct_image(self) -> np.ndarray:
        return self._sharing()._stacked("direct_image")

    def _sharing(self) -> Self:
        """A gridded image needs the maps, which one frame alone may be too sparse to give."""
        return self.calibrated() if isinstance(self[0], NonCartesianKSpace) else self

    def predict(self, image: np.ndarray) -> np.ndarray:
        return self.calibrated()._stacked("predict", image)

    def measure(self, image: np.ndarray) -> np.ndarray:
        return self.calibrated()._stacked("measure", image)

    def complete(self, image: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        noises = noise if np.ndim(noise) else [noise] * len(self)
        return self.calibrated()._stacked("complete", image, noises)

    def draw_noise(self, rng: np.random.Generator, variance: float) -> np.ndarray:
        return self._stacked("draw_noise", [rng] * len(self), variance * self._levels)

    def draw_measurement_noise(self, rng: np.random.Generator, variance: float) -> np.ndarray:
        return self._stacked("draw_measurement_noise", [rng] * len(self), variance * self._levels)

    def noise_power(self, variance: float) -> np.ndarray:
        powers = self._each(lambda frame, own: frame.noise_power(own), variance * self._levels)
        return _stacked_fields(powers, self[0].data.ndim)

    def log_likelihood(self, image: np.ndarray, variance: float) -> np.ndarray:
        return self.calibrated()._stacked("log_likelihood", image, variance * self._levels)

    def units(self) -> np.ndarray:
        """Each frame's own; but a row of projections leaves every frame, to keep their shape."""
        labels = self._stacked("units")
        step = 0 if isinstance(self[0], RFProjections) else labels.max() + 1
        return np.where(labels < 0, -1, (labels.T + step * np.arange(len(self))).T)

    def calibration_region(self) -> np.ndarray:
        return self._stacked("calibration_region")

    def without(self, held_out: np.ndarray) -> Self:
        return self._of(self._each(lambda frame, own: frame.without(own), held_out))

    def undersample(self, share: float, *, seed: int = 0) -> "Series":
        """Keep a share of each full frame, by a new pattern each time."""
        seeds = np.random.default_rng(whole_number("seed", seed, 0)).integers(2**31, size=len(self))
        frames = self._sharing()._each(lambda one, own: one.undersample(share, seed=own), seeds)
        return Series(frames, notes=self.notes)

    def problems(self) -> tuple[str, ...]:
        found = enumerate(self._each(lambda frame: frame.problems()))
        return tuple(f"Frame {index}: {text}" for index, texts in found for text in texts)

    def uncertain_pixels(self) -> np.ndarray:
        return self._stacked("uncertain_pixels")

    def scored(self, image: np.ndarray) -> np.ndarray:
        return self[0].scored(image)

    def brightness(self, image: np.ndarray) -> np.ndarray:
        return self._stacked("brightness", image)

    def picture(self, image: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, str]:
        """Every frame on one scale: that of the brightest."""
        brightest = reference[self.brightness(reference).max(axis=(1, 2)).argmax()]
        pictures = [self[0].picture(one, brightest) for one in image]
        return np.array([picture for picture, _ in pictures]), pictures[0][1]

    def __repr__(self) -> str:
        kind, (rows, columns) = type(self[0]).__name__, self[0].image_shape
        coils = f", {count} coils" if (count := getattr(self[0], "num_coils", 1)) > 1 else ""
        return f"<Series of {len(self)} {kind} {rows}×{columns}, {self.share:.0%} measured{coils}>"


def first_frame(scan: Scan) -> Scan:
    """What tells a scan's kind, be it a series or not."""
    return scan[0] if isinstance(scan, Series) else scan


def _stacked_fields(values: Iterable, axes: int = 2) -> np.ndarray:
    """Arrays that broadcast against a frame, as one that does against the series."""
    return np.array(np.broadcast_arrays(*values, np.ones((1,) * axes))[:-1])


def _checked_frames(scans: Any) -> tuple[Scan, ...]:
    frames = tuple(scans) if isinstance(scans, Iterable) else (scans,)
    for index, frame in enumerate(frames):
        if not isinstance(frame, Scan) or isinstance(frame, Series):
            raise InputError(
                "a Series is made of single scans, such as [ss.KSpace(frame, mask) for frame, mask "
                f"in zip(kspace, masks)], and frame {index} is a {type(frame).__name__}"
            )
    if len(frames) < 2:
        raise InputError(f"a Series needs at least two frames, not {len(frames)}")

    def layout(frame: Scan) -> str:
        values = "complex" if np.iscomplexobj(frame.data) else "real"
        return (
            f"a {type(frame).__name__} with {values} data of shape {frame.data.shape} and an image "
            f"of shape {frame.image_shape}"
        )

    for index, frame in enumerate(frames):
        if layout(frame) != layout(frames[0]):
            raise InputError(
                f"the frames must be of one kind and shape, but frame 0 is {layout(frames[0])}, "
                f"and frame {index} is {layout(frame)}"
            )
    return frames
