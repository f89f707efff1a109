"""RF speckle: a Gaussian field with a smooth spectrum, times a slowly varying envelope.

A masked scan's field also has a smooth phase, and lies on a background of receiver noise.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.fft
from numpyro import handlers

from sparsescan._pytree import Array, pytree
from sparsescan.errors import InputError, check_number, fraction
from sparsescan.linalg.splines import smooth_basis
from sparsescan.linalg.tiles import Tiles
from sparsescan.models.base import BoundModel, Density, Model
from sparsescan.models.distributions.marginal import Marginal
from sparsescan.models.distributions.sparse_spectrum import NoisySamples
from sparsescan.models.distributions.speckle_views import MaskedSpeckle, ProjectedSpeckle
from sparsescan.models.distributions.texture import (
    Bases,
    Basis,
    Texture,
    drifting,
    levelled,
    smooth,
)
from sparsescan.models.hyperparameters import Hyperparameter, declared
from sparsescan.scans.base import Scan, root_mean_square
from sparsescan.scans.rf import RFProjections, RFSamples
from sparsescan.scans.series import Series, first_frame

# The field is periodic on a grid this much larger than the image, so that edges do not wrap.
_PADDING = (32, 16)
# The least of a masked spectrum, relative to its mean. It bounds the work of conjugate gradients.
_SPECTRUM_FLOOR = 3e-3
# Spline pieces, for each axis that a function varies along.
_SPECTRUM_PIECES = {"samples": (20, 8), "projections": (48,), "background": (5,)}
# Samples to a piece, and the most pieces.
_IMAGE_PIECES = {
    "samples": ((32, 32), (24, 8)),
    "projections": ((12, 96),),
    "phase": ((64, 16), (24, 8)),
    "turn": ((128, 8), (128, 2)),
}
# The priors' correlation lengths: in cycles a sample, and in samples.
_SPECTRUM_LENGTHS = (0.1, 0.5)
_IMAGE_LENGTHS = (96, 72)
_BACKGROUND_SD = 2.0
# In radians. Tissue that moves by a quarter of a wavelength between frames turns its echo by π.
_TURN_SD = 1.5
_SERIES_EQUATIONS = (
    "Frames t and u have fields f of correlation ρ^|t − u|, and independent backgrounds",
    f"From frame to frame φ changes by a cubic spline with a Matérn 3/2 prior of sd {_TURN_SD:g}",
)


@pytree
class SpeckleDensity(Density):
    """The numpyro model. `view` is a `MaskedSpeckle` or a `ProjectedSpeckle`."""

    data: Array
    bases: Bases
    view: Any

    def __call__(self, observed: bool = True, *, with_image: bool = False) -> None:
        bases, view = self.bases, self.view
        variance = self.hyperparameter("signal_variance", dist.LogNormal(0.0, 2.0))
        noise = self.hyperparameter(
            "noise_variance", dist.LogNormal(jnp.log(view.power / 1e3), 1.0)
        )
        background = phase = turns = correlation = None
        if bases.turn is not None:  # a series
            correlation = self.hyperparameter("frame_correlation", dist.Beta(2.0, 2.0))
        if bases.background is not None:
            background = self.hyperparameter(
                "background_variance", dist.LogNormal(np.log(0.01), 1.5)
            )
            background *= bases.power(
                smooth("background_weights", bases.background), view.is_complex
            )
        spectrum = bases.power(smooth("spectrum_weights", bases.spectrum), view.is_complex)
        envelope = jnp.sqrt(variance) * jnp.exp(smooth("envelope_weights", bases.envelope))
        if bases.phase is not None:
            phase = levelled(smooth("phase_weights", bases.phase))
        if bases.turn is not None:
            turns = drifting("turn_weights", bases.turn, len(self.data))
        texture = Texture(spectrum, envelope, noise, phase, background, turns, correlation)
        if not with_image:
            numpyro.sample("samples", Marginal(view.log_density, texture), obs=self.data)
            return
        white = numpyro.sample("white", dist.Normal().expand(view.white_shape))
        expected, counted = view.measure(
            numpyro.deterministic("image", view.colour(texture, white))
        )
        samples = NoisySamples(expected, noise, jnp.broadcast_to(counted, expected.shape))
        numpyro.sample("samples", samples, obs=self.data if observed else None)

    def joint(self, observed: bool = True) -> None:
        self(observed, with_image=True)

    def texture(self, sites: dict[str, Array]) -> Texture:
        trace = handlers.trace(handlers.substitute(self, sites)).get_trace()
        return trace["samples"]["fn"].terms[0]


@dataclass(frozen=True)
class Speckle(Model):
    """Gaussian speckle with a learned spectrum and envelope.

    Args:
        signal_variance: E|image|² where the envelope is at its geometric mean.
        noise_variance: E|noise|² of a measurement.
        spectrum_sd: The prior's standard deviation of the log spectrum.
        envelope_sd: The same for the log envelope. At 0 the brightness is even.
        phase_sd: The same for the phase, in radians. It lets wavefronts tilt and curve. Only
            masked scans have one.
        background_variance: E|background|², of band-limited noise that is independent between
            lines. It is part of the image. Only masked scans have one.
        frame_correlation: For a `Series` of masked scans, that of neighbouring frames' speckle, in
            (0, 1). They share all the above, and each is turned by a smooth phase of its own.
    """

    signal_variance: Hyperparameter = declared("v", 2)
    noise_variance: Hyperparameter = declared("σ²", 2)
    spectrum_sd: float = 3.0
    envelope_sd: float = 0.7
    phase_sd: float = 7.0
    background_variance: Hyperparameter = declared("w", 2)
    frame_correlation: Hyperparameter = declared("ρ", 0)

    name = "speckle"
    scan_types = (RFSamples, RFProjections)
    map_titles: ClassVar = {
        "spectrum_db": "Spectrum (dB)",
        "envelope_db": "Envelope (dB)",
        "phase": "Phase (radians)",
        "background_db": "Background's spectrum (dB)",
    }
    spectral_maps = ("spectrum_db", "background_db")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("spectrum_sd", self.spectrum_sd, 0)
        check_number("envelope_sd", self.envelope_sd, 0)
        check_number("phase_sd", self.phase_sd, 0)
        if isinstance(choice := self.frame_correlation, dist.Distribution):
            if getattr(choice.support, "upper_bound", 2) > 1:
                raise InputError("the prior of frame_correlation must lie between 0 and 1")
        elif choice is not None:
            fraction("frame_correlation", choice)

    def _is_joint(self, series: Series) -> bool:
        return isinstance(series[0], RFSamples)

    def describe(self, bound: BoundModel) -> list[str]:
        return [
            "y = A x + noise, noise ~ Normal(0, σ²), x = √v · e · exp(iφ) · f + b",
            "f is a stationary Gaussian field of spectrum S; real RF is the real part of x",
            f"log S is a cubic spline with a Matérn 3/2 prior of sd {self.spectrum_sd:g}",
            f"log e is a cubic spline of mean 0 with a Matérn 3/2 prior of sd {self.envelope_sd:g}",
            f"φ is a cubic spline of row means 0 with a Matérn 3/2 prior of sd {self.phase_sd:g}",
            "b is Gaussian, with independent lines, variance w and a smooth axial spectrum",
            "Under projections, φ = b = 0",
            *_SERIES_EQUATIONS * (bound.model.bases.turn is not None),
            *super().describe(bound),
        ]

    def check_scan(self, scan: Scan) -> None:
        super().check_scan(scan)
        if isinstance(first_frame(scan), RFProjections) and self.background_variance is not None:
            raise InputError("background_variance is for RFSamples; projections have no background")
        if self.frame_correlation is not None and not (
            isinstance(scan, Series) and self._is_joint(scan)
        ):
            raise InputError("frame_correlation is for a Series of RFSamples")

    def _bind(self, scan: RFSamples | RFProjections | Series) -> BoundModel[SpeckleDensity]:
        echoes = scan.echoes()
        rms = root_mean_square(echoes.data[scan.measured])
        gain = scan.gain if isinstance(scan, RFProjections) else 1.0
        scale, notes = rms / gain, echoes.notes
        kind = "projections" if isinstance(scan, RFProjections) else "samples"
        spectrum = _spectrum_basis(scan, kind, self.spectrum_sd)
        bases = Bases(spectrum, _image_basis(scan, kind, self.envelope_sd), np.float64(0))
        grid = len(spectrum[0]), len(spectrum[1])
        view: ProjectedSpeckle | MaskedSpeckle
        if isinstance(scan, RFProjections):
            view = ProjectedSpeckle(echoes.live, scan.matrix, (grid[0], scan.data.shape[1]))
            notes += (
                "Lines are taken as independent. That leaves the mean image as it is, but "
                "understates the spread of the hyperparameters and of averages over lines.",
            )
        else:
            bases = replace(
                bases,
                floor=np.float64(_SPECTRUM_FLOOR),
                phase=_phase_basis(scan, self.phase_sd) if self.phase_sd else None,
                background=_spectrum_basis(scan, "background", _BACKGROUND_SD),
                turn=_image_basis(scan, "turn", _TURN_SD) if isinstance(scan, Series) else None,
            )
            mask, is_complex = scan.measured & echoes.live, np.iscomplexobj(scan.data)
            tiles = Tiles.of(mask, is_complex, grid)
            view = MaskedSpeckle(echoes.live, mask, tiles, grid, is_complex)
            if tiles.count > 1:
                notes += (
                    f"The hyperparameters' posterior is a composite approximation: the product of "
                    f"the likelihoods of {tiles.count} tiles. Given them, the image is exact.",
                )
        density = SpeckleDensity(echoes.data / scale, bases, view)
        return BoundModel(density, scale, notes, offset=echoes.offset / scale)


def _spectrum_basis(scan: Scan, kind: str, sd: float) -> Basis:
    bases = [np.ones((1, 1))] * 2
    for axis, pieces in enumerate(_SPECTRUM_PIECES[kind]):
        size, length = scan.image_shape[axis - 2], _SPECTRUM_LENGTHS[axis]
        grid = scipy.fft.next_fast_len(size + min(size, _PADDING[axis]), real=True)
        frequencies = np.fft.fftfreq(grid)
        if axis == 0 and not np.iscomplexobj(scan.data):
            bases[axis] = smooth_basis(2 * np.abs(frequencies), pieces, 2 * length)
        else:
            bases[axis] = smooth_basis(frequencies % 1, pieces, length, periodic=True)
    return sd * bases[0], bases[1]


def _phase_basis(scan: Scan, sd: float) -> Basis:
    """Each depth has mean 0. A drift would shift the band, and leave no power below it."""
    down, across = _image_basis(scan, "phase", sd)
    return down, across - across.mean(axis=0)


def _image_basis(scan: Scan, kind: str, sd: float) -> Basis:
    bases = [np.ones((1, 1))] * 2
    for axis, (spacing, most) in enumerate(_IMAGE_PIECES[kind]):
        size = scan.image_shape[axis - 2]
        pieces = min(-(-size // spacing), most)
        bases[axis] = smooth_basis(np.linspace(0, 1, size), pieces, _IMAGE_LENGTHS[axis] / size)
    return sd * bases[0], bases[1]
