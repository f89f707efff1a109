"""The mode of the speckle hyperparameters, by L-BFGS in coordinates of rough Fisher information."""

from dataclasses import replace

import jax
import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.signal

from sparsescan._compiling import jit_for_few_calls
from sparsescan.inference.base import Values
from sparsescan.inference.kernels.nuts import unconstrained
from sparsescan.inference.optimise.laplace import Affine, Mode, find_mode
from sparsescan.linalg.tiles import TILE_ASPECT
from sparsescan.models.distributions.speckle_views import MaskedSpeckle
from sparsescan.models.distributions.texture import Bases, Basis, spline
from sparsescan.models.hyperparameters import inside_support, is_inferred
from sparsescan.models.speckle import SpeckleDensity
from sparsescan.scans.base import Scan

_TOLERANCE = 0.05
# Enough to find the band. The search then starts again, scaled for a spectrum of that shape.
_FIRST_ITERATIONS = 15
# On a large frame that first search reads only this many tiles, and so can afford to go further.
_FIRST_TILES, _SAMPLED_ITERATIONS = 1024, 50
_TURN_SMOOTHING = 64  # samples


def speckle_mode(density: SpeckleDensity, scan: Scan, seed: int, max_iterations: int) -> Mode:
    bases, settings = jax.device_get((density.bases, density.settings))
    view, rng = density.view, np.random.default_rng(seed)
    count = float(scan.measured.sum() * (1 + view.is_complex))
    centres: Values = {}
    information: Values = {}
    # A Gaussian sample tells 1/2 about its log variance, and little about a noise floor.
    for name, guess, share in (
        ("signal_variance", 1.0, 0.5),
        ("noise_variance", 1e-3 * getattr(scan, "gain", 1.0) ** 2, 0.005),
        ("background_variance", 1e-2, 0.025),
        ("frame_correlation", 0.5, 0.02),
    ):
        if is_inferred(setting := settings.get(name)):
            centres[name] = unconstrained(setting, inside_support(setting, guess, rng))
            information[name] = 1 + share * count
    for name, basis, gram_of, share in (
        ("spectrum_weights", bases.spectrum, _even_gram, scan.share / 2),
        ("envelope_weights", bases.envelope, _even_gram, 2.0),
        ("phase_weights", bases.phase, _slopes_gram, 2 * scan.share),
        ("background_weights", bases.background, _even_gram, scan.share / 8),
    ):
        if basis is not None:
            centres[name] = np.zeros([axis.shape[1] for axis in basis])
            information[name] = np.eye(centres[name].size) + share * count * gram_of(basis)
    if bases.turn is not None:
        centres["turn_weights"] = turns = _first_turns(np.asarray(density.data), bases.turn)
        even = np.ones([len(axis) for axis in bases.turn])
        gram = _centred_gram(bases.turn, even, np.zeros(turns[0].size)) * scan.share / 4
        information["turn_weights"] = np.eye(turns.size) + np.kron(
            np.eye(len(turns)), count / len(turns) * gram
        )
    part, first_limit = density, min(_FIRST_ITERATIONS, max_iterations // 2 + 1)
    if isinstance(view, MaskedSpeckle) and int(view.tiles.count) > 2 * _FIRST_TILES:
        tiles = replace(view.tiles, count=np.int32(_FIRST_TILES))
        part = replace(density, view=replace(view, tiles=tiles))
        first_limit = min(_SAMPLED_ITERATIONS, max_iterations // 2 + 1)
    rough = find_mode(part, Affine.of(centres, information), _TOLERANCE, first_limit)
    if rough.converged and part is density:
        return rough
    centres = rough.coordinates.at_centre()
    spectrum = np.array(spectrum_at(bases, view.is_complex, centres["spectrum_weights"]))
    gram = _spectrum_information(bases, spectrum, scan.share, view.is_complex)
    information["spectrum_weights"] = np.eye(len(gram)) + count / scan.share * gram
    coordinates = Affine.of(centres, information)
    mode = find_mode(density, coordinates, _TOLERANCE, max(1, max_iterations - first_limit))
    if part is not density:  # the sample's densities are on another scale
        return mode
    return mode._replace(log_densities=np.append(rough.log_densities, mode.log_densities))


def _first_turns(frames: np.ndarray, basis: Basis) -> np.ndarray:
    """From the zero-filled frames' overlap at each depth. A search from 0 could wind either way."""
    if not np.iscomplexobj(frames):
        frames = scipy.signal.hilbert(frames, axis=1)
    overlaps = (frames[1:] * frames[:-1].conj()).sum(axis=2)
    turns = np.unwrap(np.angle(scipy.ndimage.gaussian_filter1d(overlaps, _TURN_SMOOTHING)))
    turns -= 2 * np.pi * np.round(turns.mean(axis=1, keepdims=True) / (2 * np.pi))
    down, across = (
        np.linalg.solve(b.T @ b + 1e-3 * len(b) * np.eye(b.shape[1]), b.T) for b in basis
    )
    return (turns @ down.T)[..., None] * across.sum(axis=1)


def _spectrum_at(bases: Bases, is_complex: bool, weights: jax.Array) -> jax.Array:
    return bases.power(spline(bases.spectrum, weights), is_complex)


spectrum_at = jit_for_few_calls(_spectrum_at, static_argnums=(1,))


def _even_gram(basis: Basis) -> np.ndarray:
    even = np.ones([len(axis) for axis in basis])
    return _centred_gram(basis, even, _mean(basis, even))


def _slopes_gram(basis: Basis) -> np.ndarray:
    """Only a phase's slopes are seen, and more clearly in depth, where correlation runs further."""
    down, across = (np.diff(axis, axis=0, prepend=axis[:1]) for axis in basis)
    return TILE_ASPECT**2 * _even_gram((down, basis[1])) + _even_gram((basis[0], across))


def _mean(basis: Basis, weights: np.ndarray) -> np.ndarray:
    return (basis[0].T @ weights @ basis[1]).ravel() / weights.size


def _centred_gram(basis: Basis, weights: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The mean of weight · (b − centre)(b − centre)ᵀ, with b the basis functions at a place."""
    down, across = basis
    raw = np.einsum("ra,rb,rc,cd,ce->adbe", down, down, weights, across, across, optimize=True)
    cross = np.outer(_mean(basis, weights) - weights.mean() * centre / 2, centre)
    return raw.reshape(len(centre), -1) / weights.size - cross - cross.T


def _spectrum_information(
    bases: Bases, spectrum: np.ndarray, share: float, is_complex: bool
) -> np.ndarray:
    """For each pixel. Gaps act as noise of a level τ, under which a frequency is hardly seen.

    A frequency's gain is S / (S + τ), and the gains average to the share that was measured.
    """
    down, across = bases.spectrum
    if not is_complex:  # the weights give the positive axial frequencies
        down, spectrum = down[: len(down) // 2 + 1], spectrum[: len(down) // 2 + 1]
    seen = min(share, 0.99)
    level = np.exp(
        scipy.optimize.brentq(
            lambda log: np.mean(spectrum / (spectrum + np.exp(log))) - seen, -700, 30
        )
    )
    gains = (spectrum - bases.floor) / (spectrum + level)
    centre = _mean((down, across), spectrum / spectrum.mean())
    open_share = gains * (1 - gains)
    shift = _mean((down, across), open_share) - open_share.mean() * centre
    gram = _centred_gram((down, across), gains**2, centre)
    return (gram + np.outer(shift, shift) / open_share.mean()) / 2
