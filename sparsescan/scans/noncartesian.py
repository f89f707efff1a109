"""MRI sampled along any path through k-space."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from sparsescan.errors import InputError
from sparsescan.linalg.fourier import complex_noise
from sparsescan.operators.gram import Gram
from sparsescan.operators.nufft import NonCartesianOperator, finufft, refined_image, sample_areas
from sparsescan.operators.segmentation import Segments, check_rates, segment, segment_pairs
from sparsescan.operators.site import SiteOperator, uneven
from sparsescan.scans.base import (
    Scan,
    checked_image,
    checked_mask,
    finite,
    measured_only,
    normal_log_density,
    numeric,
)
from sparsescan.scans.calibration.coils import mix_coils, whitening_matrix
from sparsescan.scans.calibration.noise import checked_covariance
from sparsescan.scans.calibration.reference import maps_from_trajectory
from sparsescan.scans.calibration.trajectory import Crowd, radial_power, trajectory_phase
from sparsescan.scans.problem import Problem
from sparsescan.scans.trajectories import checked_shape, checked_trajectory, spread_shots

_LONGEST_TIME = 1.0
_HARMFUL_SEGMENTATION_ERROR = 1e-3
_HARMFUL_DISAGREEMENT = 0.05
# An image takes up much of what the shots disagree by. On one real radial scan, the fit's residuals
# were this many times what showed beforehand.
_WHOLE_DISAGREEMENT = 3.0
_FEWEST_WHOLE_SHOTS = 8
_RUNS_IN_SHOT = 64
_ESTIMATES = {
    "sensitivities": "The coil maps are estimated by ESPIRiT, and taken as known.",
    "noise_covariance": "The noise's correlation between coils is estimated from the scan.",
}

_forward = jax.jit(NonCartesianOperator.forward)
_adjoint = jax.jit(NonCartesianOperator.adjoint)


@dataclass(frozen=True, eq=False, repr=False)
class NonCartesianKSpace(Scan):
    """Samples y_m = w_m Σ_n f_n x_n exp(−t_m z_n) exp(−2πi k_m·r_n) / √N, plus noise.

    r counts pixels from (rows // 2, columns // 2), so a full grid gives `KSpace`'s transform.
    Olafsson's fMRI operator is `times=t, rate_map=z, weights=f, sample_weights=t`.

    Args:
        data: The samples, shaped (samples,) or (shots, samples), after a coil axis if any.
        trajectory: k, shaped (samples, 2) or (shots, samples, 2): (ky, kx) in cycles per pixel.
        shape: The image's (rows, columns).
        times: t in seconds, shaped like one coil's samples or like one shot.
        rate_map: z in 1/s, shaped like the image: R2* + 2πi × the off-resonance in Hz.
        weights: f, if shaped like the image. Shaped like `times`, it stands for `sample_weights`.
        sample_weights: w, shaped like `times`. It is part of the signal, not a density correction.
        sensitivities: Coil maps, (coil, rows, columns). Left out: ESPIRiT's, from the centre.
        mask: Which samples were measured, shaped like `times`. Left out: all.
        noise_covariance: Covariance between coils of the noise's real part, (coil, coil). Left
            out: estimated with the maps, and otherwise white.
        estimated: Private. `calibrated` lists here the calibrations that came from the data.
    """

    trajectory: np.ndarray
    shape: tuple[int, int]
    _: KW_ONLY
    times: np.ndarray | None = None
    rate_map: np.ndarray | None = None
    weights: np.ndarray | None = None
    sample_weights: np.ndarray | None = None
    sensitivities: np.ndarray | None = None
    mask: np.ndarray = None  # type: ignore[assignment]
    noise_covariance: np.ndarray | None = None
    estimated: tuple[str, ...] = ()

    direct_name = "gridded"

    def __post_init__(self) -> None:
        finufft()
        self._set(shape=checked_shape(self.shape))
        self._set(trajectory=checked_trajectory(self.trajectory, self.shape))
        self._check_samples()
        self._check_weights()
        self._check_evolution()
        self._check_common_fields()

    def _check_samples(self) -> None:
        data, layout = numeric("the samples", self.data).astype(complex), self._layout
        if layout[0] == 1 and data.shape == layout[1:]:  # one shot needs no axis of its own
            self._set(trajectory=self.trajectory[0])
            layout = self._layout
        if layout not in (data.shape, data.shape[1:]) or not data.size:
            raise InputError(
                f"the samples have shape {data.shape}, but a trajectory of shape "
                f"{self.trajectory.shape} needs {layout}, after a coil axis if there is one"
            )
        mask = np.ones(layout, bool) if self.mask is None else checked_mask(self.mask)
        self._set(mask=self._per_sample("the mask", mask))
        self._set(data=measured_only("k-space", data, self.mask))
        if self.sensitivities is not None:
            maps = checked_image("sensitivities", self.sensitivities, self._maps_shape)
            self._set(sensitivities=_not_all_zero("sensitivities", maps).astype(complex))
        if self.noise_covariance is not None:
            self._set(noise_covariance=checked_covariance(self.noise_covariance, self.num_coils))
        self._set(estimated=tuple(self.estimated))

    def _check_weights(self) -> None:
        if self.weights is not None:
            weights = _not_all_zero("weights", finite("weights", self.weights))
            if weights.shape == self.shape:
                self._set(weights=weights)
            elif self.sample_weights is None and weights.shape in (self._layout, self._layout[-1:]):
                self._set(weights=None, sample_weights=weights)
            else:
                raise InputError(
                    f"weights has shape {weights.shape}, but must be shaped like the image, "
                    f"{self.shape}, or without sample_weights like the samples, {self._layout}"
                )
        if self.sample_weights is not None:
            weights = self._per_sample(
                "sample_weights", finite("sample_weights", self.sample_weights)
            )
            _not_all_zero("measured sample_weights", weights[self.mask])
            self._set(sample_weights=weights)

    def _check_evolution(self) -> None:
        if self.times is not None:
            times = self._per_sample("times", finite("times", self.times))
            if np.iscomplexobj(times):
                raise InputError("times must be real")
            if np.abs(times).max() > _LONGEST_TIME:
                raise InputError(
                    f"times reach {np.abs(times).max():.4g}, but must be in seconds from the "
                    "excitation; divide milliseconds by 1e3 and microseconds by 1e6"
                )
            self._set(times=times)
        if self.rate_map is None:
            return
        if self.times is None:
            raise InputError("a rate_map needs times: when each sample was taken, in seconds")
        rates = checked_image("rate_map", self.rate_map, self.shape)
        if not np.iscomplexobj(rates) and rates.min() < 0:
            raise InputError(
                "a real rate_map is a rate of decay, and this one has negative values; for a "
                "field map in Hz, pass 2j * np.pi * field_map"
            )
        self._set(rate_map=rates.astype(complex))
        check_rates(self.times, self.rate_map[self.support])

    def _per_sample(self, name: str, values: np.ndarray) -> np.ndarray:
        layout = self._layout
        if values.shape not in (layout, layout[-1:], (1, layout[-1])):
            raise InputError(
                f"{name} has shape {values.shape}, but must have one value a sample: {layout}"
            )
        return np.broadcast_to(values.reshape(-1, layout[-1]).squeeze(), layout).copy()

    @property
    def default_model(self) -> str:  # type: ignore[override]
        """Programs rely on getting `roughness` for one coil, or for coils with their maps."""
        lacks_maps = self.sensitivities is None or "sensitivities" in self.estimated
        return "lorentzian-patches" if self.num_coils > 1 and lacks_maps else "roughness"

    @property
    def _layout(self) -> tuple[int, ...]:
        return self.trajectory.shape[:-1]

    @property
    def _maps_shape(self) -> tuple[int, ...]:
        return (*self.data.shape[: -len(self._layout)], *self.shape)

    @property
    def image_shape(self) -> tuple[int, int]:
        return self.shape

    @property
    def num_coils(self) -> int:
        return self.data.size // self.mask.size

    @property
    def measured(self) -> np.ndarray:
        return np.broadcast_to(self.mask, self.data.shape)

    @property
    def share(self) -> float:
        """Samples for each pixel, which can be above one."""
        return float(self.mask.sum() / np.prod(self.shape))

    @property
    def support(self) -> np.ndarray:
        """The pixels that give any signal."""
        return np.ones(self.shape, bool) if self.weights is None else self.weights != 0

    @property
    def segmentation_error(self) -> float:
        """The relative error of exp(−t z) over the readout, at the worst pixel."""
        return self._segments.error

    @cached_property
    def _segments(self) -> Segments:
        if self.rate_map is None or self.times is None:
            return Segments(np.ones((1, self.mask.size)), np.ones((1, self.support.sum())), 0.0)
        return segment(self.times.ravel(), self.rate_map[self.support])

    @cached_property
    def _encoding(self) -> NonCartesianOperator:
        """Of every sample, for coils that are even."""
        temporal = self._segments.temporal.reshape(-1, *self._layout) / np.sqrt(np.prod(self.shape))
        return NonCartesianOperator(
            self.trajectory.reshape(-1, 2),
            temporal * (1 + 0j if self.sample_weights is None else self.sample_weights + 0j),
            self._weighted(self._segments.spatial),
            np.ones(self._maps_shape, complex),
        )

    @cached_property
    def _full_operator(self) -> NonCartesianOperator:
        maps = self.calibrated().sensitivities
        return self._encoding if maps is None else replace(self._encoding, sensitivities=maps)

    @property
    def _coil_data(self) -> np.ndarray:
        return self.data.reshape(self.num_coils, -1)

    @cached_property
    def _covariance(self) -> np.ndarray:
        if self.noise_covariance is not None:
            return self.noise_covariance
        return self._crowd.noise_covariance(self._coil_data)

    @cached_property
    def _crowd(self) -> Crowd:
        return Crowd.of(replace(self._encoding, temporal=self._encoding.temporal * self.mask))

    @property
    def _mean_variance(self) -> float:
        return np.trace(self._covariance).real / self.num_coils

    @cached_property
    def _disagreement(self) -> float:
        return self._crowd.disagreement(self._coil_data, self._mean_variance)

    @cached_property
    def _spreads(self) -> np.ndarray | float:
        """Each sample's error, over the noise's. Real shots disagree by a share of the signal.

        Near the centre that is far above the noise. Taken as signal, it can be met only by bright
        pixels at the image's edge, which a heavy-tailed prior would allow.
        """
        if not self._disagreement:
            return 1.0
        cells = self._encoding.points * self.shape
        power = radial_power(cells, self._coil_data, self._crowd.order).reshape(self._layout)
        share = _WHOLE_DISAGREEMENT * self._disagreement
        return np.sqrt(1 + share**2 * power / (2 * self._mean_variance))

    def calibrated(self) -> Self:
        """For many coils without maps, this scan with its maps and its noise covariance."""
        return self if self.sensitivities is not None or self.num_coils == 1 else self._calibrated

    def _plain_samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The measured (sample, 2) points, and their (coil, sample) values without the weights."""
        weights = np.ones(self._layout) if self.sample_weights is None else self.sample_weights
        used = self.mask & (weights != 0)
        return self.trajectory[used], self.data[:, used] / weights[used]

    @cached_property
    def _calibrated(self) -> Self:
        maps = maps_from_trajectory(*self._plain_samples(), self.shape, self._covariance)
        estimated = ("sensitivities", *["noise_covariance"] * (self.noise_covariance is None))
        return replace(
            self, sensitivities=maps, noise_covariance=self._covariance, estimated=estimated
        )

    def calibrated_as(self, other: Self) -> Self:
        return replace(
            self, sensitivities=other.sensitivities, noise_covariance=other.noise_covariance
        )

    def _whitened(self) -> Self:
        """The same scan, from mixtures of the coils whose noise is independent."""
        scan = self.calibrated()
        if scan.noise_covariance is None or scan.sensitivities is None or scan.num_coils == 1:
            return scan
        matrix = whitening_matrix(scan.data, scan.noise_covariance)
        return replace(
            scan,
            data=mix_coils(matrix, scan.data),
            sensitivities=mix_coils(matrix, scan.sensitivities),
            noise_covariance=np.diag(scan.noise_covariance).mean() * np.eye(scan.num_coils),
        )

    def white_data(self) -> np.ndarray:
        return self._whitened().data / self._spreads

    def operator(self) -> NonCartesianOperator:
        return replace(self._full_operator, temporal=self._full_operator.temporal * self.mask)

    def gram(self) -> Gram:
        """AᴴA once the noise is white, from the exponential itself and not from its segments."""
        return self._gram

    @cached_property
    def _gram(self) -> Gram:
        power = self.mask * np.abs(1 if self.sample_weights is None else self.sample_weights) ** 2
        power = power / self._spreads**2
        temporal, spatial = np.ones((1, power.size)), np.ones((1, self.support.sum()))
        if self.rate_map is not None and self.times is not None:
            temporal, spatial = segment_pairs(self.times.ravel(), self.rate_map[self.support])
        maps = self._whitened()._full_operator.sensitivities.reshape(-1, *self.shape)
        points = self._full_operator.points
        return Gram.of_samples(points, temporal * power.ravel(), self._weighted(spatial), maps)

    def problem(self, *, remove_phase: bool = True) -> Problem:
        scan = self._whitened()
        operator, gram, phase = scan.operator(), self.gram(), None
        notes = [note for name, note in _ESTIMATES.items() if name in scan.estimated]
        if remove_phase:
            phase = trajectory_phase(scan.direct_image(), operator.points[self.mask.ravel()])
            operator = replace(operator, sensitivities=operator.sensitivities * phase)
            gram = replace(gram, maps=gram.maps * phase)
            notes.append("The phase map is estimated from the gridded image, and taken as known.")
        if self.rate_map is not None:
            notes.append(
                f"The rate map is taken as known. Its {len(operator.spatial)} time segments "
                f"have a relative error of at most {self.segmentation_error:.0e}."
            )
        if self._disagreement:
            notes.append(
                f"The shots disagree by {self._disagreement:.1%} where they cross, so "
                f"{_WHOLE_DISAGREEMENT * self._disagreement:.1%} of the signal is counted as noise."
            )
        temporal, data = operator.temporal / self._spreads, scan.data / self._spreads
        operator = replace(operator, temporal=temporal, toeplitz=gram.convolution())
        scale = np.linalg.norm(data) / np.sqrt(gram.gain.sum())
        return Problem(
            SiteOperator(operator, self.mask, gram.spectrum, uneven(gram.gain), 2),
            data / scale,
            scan._mean_variance / scale**2,
            scale,
            (2, *self.shape),
            phase,
            _tells_noise=True,
            _notes=tuple(notes),
        )

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        """Images that have `values` on the support, times each pixel's weight."""
        images = np.zeros((len(values), *self.shape), complex)
        images[:, self.support] = values
        return images if self.weights is None else images * self.weights

    def problems(self) -> tuple[str, ...]:
        segmented = (
            f"Time segmentation with {len(self._segments.temporal)} terms is wrong by up to "
            f"{self.segmentation_error:.1%} of a pixel's signal. Check rate_map for outliers.",
        )
        disputed = (
            f"The shots disagree by {self._disagreement:.0%} near the centre of k-space, which no "
            "image can explain. Repair any other fault first. Then look for a wrong trajectory or "
            "field map; fold-over of an object larger than shape; motion between shots.",
        )
        is_rough = bool(self.segmentation_error > _HARMFUL_SEGMENTATION_ERROR)
        return segmented * is_rough + disputed * (self._disagreement > _HARMFUL_DISAGREEMENT)

    def direct_image(self) -> np.ndarray:
        """The density-compensated adjoint, with each pixel's weight and decay divided out."""
        operator, weights, gain = self._gridding()
        with jax.enable_x64(True):
            return np.asarray(_adjoint(operator, weights * self.data)) / gain

    def _gridding(self) -> tuple[NonCartesianOperator, np.ndarray, np.ndarray]:
        """The operator, each sample's weight, and each pixel's gain under those."""
        operator = self.operator()
        power = np.abs(1 if self.sample_weights is None else self.sample_weights) ** 2
        with jax.enable_x64(True):
            areas = np.asarray(sample_areas(operator.points, self.mask.ravel(), self.shape))
        weights = areas.reshape(self._layout) / np.maximum(power, 1e-3 * power.max())
        # The centre of k-space sets the brightness, so the decay divided out is the decay there.
        radius = np.linalg.norm(operator.points, axis=-1)
        central = radius <= np.quantile(radius[self.mask.ravel()], 0.02)
        gain = operator.gain(weights.ravel() * central) * np.prod(self.shape) / areas[central].sum()
        return operator, weights, np.maximum(gain, 1e-2 * gain.max())

    def predict(self, image: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(_forward(self._full_operator, np.asarray(image, complex)))

    def complete(self, image: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """The image where it gives a signal. Samples off the grid cannot be put back into it."""
        return image * self.support

    def uncertain_pixels(self) -> np.ndarray:
        return self.support

    def _noise_root(self, variance: float) -> np.ndarray:
        covariance = self.calibrated().noise_covariance
        covariance = np.eye(self.num_coils) if covariance is None else covariance
        return np.linalg.cholesky(covariance * variance / np.diag(covariance).real.mean())

    def draw_noise(self, rng: np.random.Generator, variance: float) -> np.ndarray:
        white = complex_noise(rng, self._coil_data.shape)
        noise = np.sqrt(variance) * self._noise_root(1.0) @ white
        return noise.reshape(self.data.shape) * self._spreads

    def noise_power(self, variance: float) -> np.ndarray | float:
        mean = 2 * variance * self._spreads**2
        if self.calibrated().noise_covariance is None or self.num_coils == 1:
            return mean
        power = np.sum(np.abs(self._noise_root(1.0)) ** 2, axis=1)
        return mean * power.reshape(-1, *[1] * len(self._layout))

    def _noise_floor(self, variance: float) -> float:
        return 2 * variance

    def log_likelihood(self, image: np.ndarray, variance: float) -> np.ndarray:
        root = self._noise_root(variance)
        residuals = (self.data - self.measure(image)) / self._spreads
        white = np.linalg.solve(root, residuals.reshape(len(root), -1))
        density = normal_log_density(white, 2.0) - 2 * np.log(np.diag(root).real)[:, None]
        return (density.reshape(self.data.shape) - 2 * np.log(self._spreads)) * self.measured

    def units(self) -> np.ndarray:
        """Whole shots where there are many, and otherwise runs of consecutive samples."""
        length = self._layout[-1]
        shots, places = np.divmod(np.arange(self.mask.size).reshape(self._layout), length)
        runs = 1 if self._has_many_shots else min(_RUNS_IN_SHOT, length)
        return np.where(self.measured, shots * runs + places * runs // length, -1)

    @property
    def _has_many_shots(self) -> bool:
        return self.mask.size // self._layout[-1] >= _FEWEST_WHOLE_SHOTS

    def calibration_region(self) -> np.ndarray:
        """The unit nearest the centre of k-space, without which the image's mean is unknown."""
        units = self.units()
        radius = np.where(self.measured, np.linalg.norm(self.trajectory, axis=-1), np.inf)
        return units == units.flat[radius.argmin()]

    def without(self, held_out: np.ndarray) -> Self:
        return self._keeping(
            ~np.asarray(held_out.reshape(-1, *self._layout).any(axis=0)), self.truth
        )

    def undersample(self, share: float, *, seed: int = 0) -> Self:
        """Keep a share of the shots, spread evenly. The truth is the full scan's, by CG-SENSE."""
        shots = np.asarray(self.mask.reshape(-1, self._layout[-1]).any(axis=1))
        if len(shots) < 2 or not shots.all():
            raise InputError("only a full scan of many shots can be undersampled")
        kept = spread_shots(self.trajectory, share, seed)
        operator, weights, gain = self._gridding()
        with jax.enable_x64(True):
            truth = np.asarray(refined_image(operator, self.data.astype(complex), weights, gain))
        return self._keeping(kept[:, None], truth)

    def _keeping(self, kept: np.ndarray, truth: np.ndarray | None) -> Self:
        # Estimates made from the dropped samples must go with them.
        changes: dict[str, Any] = dict.fromkeys(self.estimated) | {"estimated": ()}
        return replace(self, mask=self.mask & kept, truth=truth, **changes)

    def __repr__(self) -> str:
        coils = f", {self.num_coils} coils" * (self.num_coils > 1)
        rows, columns = self.shape
        return f"<NonCartesianKSpace {rows}×{columns}, {self.mask.sum()} samples{coils}>"


def _not_all_zero(name: str, values: np.ndarray) -> np.ndarray:
    if not values.any():
        raise InputError(f"the {name} are all zero, so no pixel gives a signal")
    return values
