"""NUTS coordinates for a variance that the data bound only from above."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from sparsescan._pytree import Array, pytree, static
from sparsescan.inference.base import Values
from sparsescan.inference.optimise.laplace import Affine, Quadratic, inverse_root

#: How far w moves for a unit of NUTS's position. Its posterior is often wider than its two ends.
SPREAD = 1.5


@pytree
class Softened:
    """Coordinates in which the variance at `site` is scale · softplus(w), with w from `affine`.

    In its logarithm, a weak variance has a long tail on one side and a wall on the other, which
    makes NUTS's steps short and its paths long. w is like the logarithm in the tail, and like the
    variance at the wall. The other sites move by `drift` times the variance, and then the
    variance's logarithm by `lean` times them.
    """

    affine: Affine
    scales: Array
    drift: Values
    lean: Values
    site: str = static()

    def __call__(self, position: Array) -> Values:
        sites = self.affine(position)
        variance = self.scales * jax.nn.softplus(sites[self.site])
        drifted = {name: sites[name] + slope * variance for name, slope in self.drift.items()}
        sites |= drifted
        shift = sum(slope * sites[name] for name, slope in self.lean.items())
        return sites | {self.site: jnp.log(variance) + shift}

    def log_jacobian(self, position: Array) -> jax.Array:
        """Up to a constant. The drift and the lean are shears, and add nothing."""
        soft = self.affine(position)[self.site]
        return jnp.sum(jax.nn.log_sigmoid(soft) - jnp.log(jax.nn.softplus(soft)))


def inverse_softplus(values: Any) -> Any:
    return values + np.log(-np.expm1(-values))


def softened_scalar(
    mode: Affine, energy: Quadratic, site: str, prior: Any, floor: float
) -> Softened:
    """Whitened coordinates from the `energy` near a mode, for a scalar with a LogNormal `prior`."""
    curvature, is_own = energy.curvature, mode.places_of(site)
    (log_variance,), cross = mode.centre[is_own], curvature[~is_own][:, is_own][:, 0]
    others = inverse_root(curvature[np.ix_(~is_own, ~is_own)], floor)
    following = -others @ (others.T @ cross)
    # The likelihood's curvature in the logarithm, less its slope, is its curvature in the variance
    # itself times that variance squared.
    from_prior = (1 - (log_variance - float(prior.loc))) / float(prior.scale) ** 2
    own = (np.diag(curvature) - energy.slope)[is_own][0] - from_prior
    information = own + cross @ following
    ratio = SPREAD * np.sqrt(max(information, 1e-4))
    centre, drift, root = mode.centre.copy(), np.zeros(len(is_own)), np.zeros(curvature.shape)
    centre[~is_own] -= following
    centre[is_own], drift[~is_own] = inverse_softplus(ratio), following / np.exp(log_variance)
    root[np.argsort(is_own, kind="stable")] = scipy.linalg.block_diag(others, SPREAD)
    slopes = replace(mode, centre=drift).at_centre()
    del slopes[site]
    return Softened(
        replace(mode, centre=centre, root=root), np.exp(log_variance) / ratio, slopes, {}, site
    )
