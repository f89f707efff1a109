"""Moves of the sites that set a field's widths and the noise variance.

The mixing variables are integrated out. The image is whitened, then still, then stretched. The
first two in turn are several times quicker than either, and without the third the width of a part
that is weaker than the noise hardly moves.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer.gibbs import conditioned, with_conditioning
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from sparsescan._pytree import Array
from sparsescan.inference.base import Values
from sparsescan.inference.kernels.block import trace_sites
from sparsescan.inference.kernels.conditional import Conditional
from sparsescan.inference.kernels.newton import Tuning, newton_move
from sparsescan.inference.kernels.whitening import Anchor, carrier
from sparsescan.linalg.fields import split_key, stored, total
from sparsescan.linalg.fourier import PLANE
from sparsescan.models import FilterField, Measurements

# A stretch needs no pass over the image, so many can cross the long tail of a weak part's width.
_STRETCHES = 24


class Summary(NamedTuple):
    """What the density reads of the image that goes with some scales, and a `product` to keep."""

    product: Any
    responses: jax.Array
    misfit: jax.Array
    log_jacobian: Array


_Summarise = Callable[[Conditional], Summary]


class ScaleMoves:
    """For the sites in `z` other than the field, `name`. Points are their unconstrained values."""

    def __init__(self, model: Callable, z: Values, name: str, args: tuple, kwargs: Any) -> None:
        self._model, self._args = model, args
        self._given = with_conditioning(kwargs, {name: z[name]})
        self._rest = handlers.block(
            conditioned(model), lambda site: isinstance(site.get("fn"), FilterField | Measurements)
        )
        own = {n: value for n, value in z.items() if n != name}
        self._start, self._unravel = ravel_pytree(
            unconstrain_fn(self._rest, args, self._given, own)
        )
        self._terms = terms = Conditional(trace_sites(model, z, args, kwargs))
        residual = terms.residual(terms.image)
        self._pull, self._misfit = (
            terms.adjoint(residual),
            total(residual.real**2 + residual.imag**2),
        )

    def pull_at(self, image: jax.Array) -> jax.Array:
        """`Conditional.pull` nearby, through AᴴA, which on a trajectory is far cheaper than A."""
        return self._pull - self._terms.normal(image - self._terms.image)

    def _values(self, point: jax.Array) -> Values:
        return constrain_fn(self._rest, self._args, self._given, self._unravel(point))

    def _terms_at(self, point: jax.Array) -> Conditional:
        return Conditional(trace_sites(self._model, self._values(point), self._args, self._given))

    def _energy(self, summarise: _Summarise, point: jax.Array) -> tuple[jax.Array, Any]:
        there = self._terms_at(point)
        product, responses, misfit, log_jacobian = summarise(there)
        stated = there.field.log_prob_of(responses) + there.samples.log_prob_of(misfit)
        others = potential_energy(self._rest, self._args, self._given, self._unravel(point))
        return others - stated - log_jacobian, (product, misfit)

    def _whitened(self, anchor: Anchor, spectrum: Array) -> _Summarise:
        terms = self._terms

        def logs(there: Conditional) -> jax.Array:  # until there is an anchor, the image stays
            return jnp.where(anchor.pull.any(), there.logs, anchor.logs)

        carried = carrier(anchor, spectrum, terms.image, logs(terms))

        def summarise(there: Conditional) -> Summary:
            image, log_jacobian = carried(logs(there))
            step = image - terms.image
            # AᴴA is symmetric, so its one product serves the misfit and its gradient.
            bent = jax.lax.stop_gradient(terms.normal(step))
            growth = total(2 * step * (bent - self._pull) - jax.lax.stop_gradient(step) * bent)
            return Summary(image, terms.field.responses(image), self._misfit + growth, log_jacobian)

        return summarise

    def _stretched(self, point: jax.Array, still: Summary) -> tuple[_Summarise, jax.Array]:
        """A part stretched with its width keeps its energy. Also gives what is stretched."""
        terms, image, widths = self._terms, still.product, self._terms_at(point).field.widths
        is_flat = int(terms.field.power[0, 0] == 0)
        apart, owners = image - is_flat * image.mean(PLANE, keepdims=True), terms.field.owners
        members = (owners.ravel() == np.arange(len(widths))[:, None]).astype(float)
        step, unchanged = image - terms.image, jnp.zeros_like(still.responses[..., :1, :1])

        def overlaps(other: jax.Array) -> jax.Array:
            return members @ (apart * other).sum(axis=-1).astype(float).sum(axis=-1).ravel()

        def bend(place: jax.Array) -> tuple[jax.Array, jax.Array]:
            bent = terms.normal(apart * (owners == place))
            return overlaps(bent), total(bent * step)

        gram, drifts = jax.lax.map(bend, jnp.arange(len(widths)))
        slopes = overlaps(self._pull) - drifts

        def summarise(there: Conditional) -> Summary:
            factors = there.field.widths / widths
            growth = (factors - 1) @ (gram @ (factors - 1) - 2 * slopes)
            volume = (terms.field.power.size - is_flat) * members.sum(axis=1) @ jnp.log(factors)
            return Summary(factors, unchanged, still.misfit + growth, volume)

        return summarise, apart

    def run(
        self, rng_key: jax.Array, anchor: Anchor, spectrum: Array, tunings: tuple, gain: Array
    ) -> tuple[Values, jax.Array, jax.Array, tuple[Tuning, ...]]:
        """The new scales, the image, the chance of the dear moves, and the new tunings."""
        keys, (first, second, third) = split_key(rng_key, 2 + _STRETCHES), tunings
        energy = partial(self._energy, self._whitened(anchor, spectrum))
        point, (image, misfit), chance, first = newton_move(
            keys[0], energy, self._start, first, gain
        )
        still = Summary(image, stored(self._terms.field.responses, image), misfit, 0.0)
        energy = partial(self._energy, lambda _: still._replace(product=None))
        point, _, other_chance, second = newton_move(keys[1], energy, point, second, gain)
        summarise, apart = self._stretched(point, still)

        def stretch(carry: tuple, key: jax.Array) -> tuple:
            energy = partial(self._energy, summarise)
            point, (factors, _), _, tuning = newton_move(key, energy, carry[0], carry[1], gain / 4)
            return (point, tuning), factors

        found: Any = jax.lax.scan(stretch, (point, third), keys[2:])
        (point, third), factors = found
        image += (factors[-1] - 1).astype(image.dtype)[self._terms.field.owners] * apart
        return (
            self._values(point),
            self._terms.field.site(image),
            (chance + other_chance) / 2,
            (first, second, third),
        )
