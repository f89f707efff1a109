"""Coordinates for NUTS on any function of a problem, from the curvature of data and prior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from numpyro import handlers
from numpyro.distributions import Unit
from numpyro.infer.util import potential_energy, unconstrain_fn

from sparsescan._compiling import traced_alone
from sparsescan._pytree import Array, pytree, static
from sparsescan.inference.base import Values
from sparsescan.inference.optimise.laplace import Affine
from sparsescan.linalg.fourier import mirrored
from sparsescan.linalg.sample_points import filtered
from sparsescan.models.functions import ProblemDensity

_PROBES = 4
# Where the prior bends less than this share of its mean, the probes see only their own noise.
_LEAST_BEND = 0.02


@pytree
class Filtered(Affine):
    """Scales each spatial frequency of the site "image" by `gains` first, if there are any."""

    gains: Array = None
    dtype: Any = static(default=float)

    def _filter(self, position: Array, power: int) -> Array:
        if self.gains is None:
            return position
        sites = self._sites(position)
        sites["image"] = filtered(sites["image"].astype(self.dtype), self.gains**power)
        return jnp.concatenate([site.ravel() for site in sites.values()])

    def move(self, position: Array) -> Array:
        return self.root * self._filter(position, 1)

    def __call__(self, position: Array) -> Values:
        sites = Affine.__call__(self, position)
        return {n: v.astype(self.dtype) if n == "image" else v for n, v in sites.items()}

    def position(self, sites: Values) -> np.ndarray:
        """The inverse of calling it."""
        values = np.hstack([np.ravel(sites[name]) for name, _ in self.layout])
        return np.asarray(self._filter((values - self.centre) / self.root, -1), float)


@jax.jit
@traced_alone
def unconstrained_sites(density: ProblemDensity, values: Values) -> Values:
    return unconstrain_fn(density, (), {}, values)


@jax.jit
@traced_alone
def _slopes(density: ProblemDensity, sites: Values) -> Values:
    """Of the energy; for the image, of all of it but the data's share."""
    prior = handlers.block(
        density, lambda site: site.get("is_observed") and not isinstance(site["fn"], Unit)
    )
    slopes = jax.grad(potential_energy, 3)(density, (), {}, sites)
    own = jax.grad(potential_energy, 3)(prior, (), {}, sites)
    return slopes | {name: own[name] for name in own.keys() & {"image"}}


def measured_whitening(
    density: ProblemDensity, values: Values, noise_variance: Array, held: tuple[str, ...] = ()
) -> Filtered:
    """For the sites that are not `held`. Bends are secants, since |x| has none at a point."""
    rng, centres = np.random.default_rng(0), jax.device_get(unconstrained_sites(density, values))
    information, gains = {}, None
    moved = {name: centre for name, centre in centres.items() if name not in held}
    for name, centre in moved.items():
        reach = np.median(np.abs(np.diff(centre))) / 2 if name == "image" else 0.01
        probes = (reach * rng.choice([-1, 1], (_PROBES, *centre.shape))).astype(centre.dtype)
        slopes = np.array(
            [
                [_slopes(density, centres | {name: centre + s * p})[name] for s in (1, -1)]
                for p in probes
            ]
        )
        bends = (slopes[:, 0] - slopes[:, 1]) / 2
        information[name] = np.full(centre.size, max(np.mean(probes * bends) / reach**2, 1))
        if name == "image" and np.array_equal(centre, values[name]):
            operator, plane = density.problem.operator, (-2, -1)
            overlaps = (np.fft.fft2(probes).conj() * np.fft.fft2(bends)).real.mean(axis=0)
            prior = scipy.ndimage.gaussian_filter(overlaps, 2, mode="wrap", axes=plane)
            prior /= reach**2 * np.prod(centre.shape[-2:])
            level = np.maximum(prior.mean(plane, keepdims=True), 1)
            seen = np.asarray(operator.spectrum) / noise_variance
            # A real part ties each frequency to its mirror, so both count as half measured.
            spectrum = (seen + mirrored(seen)) / 2 + np.maximum(prior, _LEAST_BEND * level)
            gains = (spectrum**-0.5).astype(centre.dtype)
            gain = seen.mean() if operator.gain is None else operator.gain / noise_variance
            evenness = (gain + level) / (seen.mean() + level)
            information[name] = np.broadcast_to(evenness, centre.shape).ravel()
    plain = Affine.of(moved, information)
    return Filtered(plain.centre, plain.root, plain.layout, gains, density.problem.data.real.dtype)
