"""The Ising distribution of indicators on a periodic lattice of frequencies."""

from functools import lru_cache, partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from sparsescan._pytree import Array
from sparsescan.errors import InputError
from sparsescan.linalg.fourier import mirrored
from sparsescan.models.distributions.ising_normaliser import NARROW, log_normaliser

_SHIFTS = ((1, -2), (-1, -2), (1, -1), (-1, -1))


class Lattice:
    """Which bins share an indicator, and which can be updated together. All are in FFT order.

    Attributes:
        owner: For each bin, the flat index of the first bin that shares its indicator.
        paired: Whether a bin shares its indicator with another, its mirror.
        first: Whether a bin is that first one.
        neighbours: The owners of the four neighbours.
        links: Whether each of those neighbours has another indicator.
        colours: Bins of one colour have no linked neighbour of that colour.
    """

    def __init__(self, shape: tuple[int, int], hermitian: bool) -> None:
        index = np.arange(shape[0] * shape[1]).reshape(shape)
        mirror = mirrored(index) if hermitian else index
        self.owner, self.paired = np.minimum(index, mirror), mirror != index
        self.first = self.owner == index
        self.neighbours = np.array([np.roll(self.owner, *shift) for shift in _SHIFTS])
        self.links = self.neighbours != self.owner
        self.colours = self._colour(self.neighbours)

    def _colour(self, neighbours: np.ndarray) -> np.ndarray:
        # A chequerboard of distances from zero is the same at k and −k. It clashes only along
        # the seam of an odd axis, and those few bins are recoloured one by one.
        rows, columns = (np.minimum(np.arange(n), n - np.arange(n)) for n in self.owner.shape)
        colours = ((rows[:, None] + columns) % 2).ravel()
        clashes = (self.links & (colours[neighbours] == colours[self.owner])).any(axis=0)
        for row, column in np.argwhere(clashes & self.first):
            taken = colours[neighbours[:, row, column][self.links[:, row, column]]]
            colours[self.owner[row, column]] = min(set(range(5)) - set(taken))
        return colours[self.owner]


lattice = lru_cache(maxsize=8)(Lattice)


class Ising(Distribution):
    """Indicators q, 0 or 1, on the periodic four-neighbour lattice of this `shape`, in FFT order.

    An indicator's log odds given the rest are field + 2 · coupling · Σ_neighbours (2q − 1); the
    lattice is critical at a coupling of 0.4407. With `hermitian`, for the spectrum of a real
    image, k and −k share one indicator, and a bin that is its own mirror has half those log odds.

    `log_prob` is normalised, so the coupling and the field can be inferred. That is exact at a
    fixed coupling of zero, or if a side is at most 8 long. On wider lattices it is right to a term
    of order one that changes slowly; but if the field varies over such a lattice there is no
    normaliser, and a gradient in either parameter is refused.

    Args:
        num_sweeps: The Swendsen-Wang sweeps of `sample`. Each redraws whole clusters, so a few
            tens forget the start even at the critical coupling.
        normalised: False saves the normaliser's cost where neither parameter is inferred.
    """

    arg_constraints: ClassVar = {"coupling": constraints.nonnegative, "field": constraints.real}
    support = constraints.independent(constraints.boolean, 2)
    pytree_data_fields = ("coupling", "field")
    pytree_aux_fields = ("hermitian", "num_sweeps", "normalised", "_is_independent")

    def __init__(
        self,
        shape: tuple[int, int],
        coupling: Array,
        field: Array = 0.0,
        *,
        hermitian: bool = False,
        num_sweeps: int = 200,
        normalised: bool = True,
    ) -> None:
        is_known = not isinstance(coupling, jax.core.Tracer)
        if is_known and not (np.ndim(coupling) == 0 and np.asarray(coupling) >= 0):
            raise InputError(f"coupling must be one number, and not negative, but is {coupling}")
        if np.shape(field) not in ((), tuple(shape)):
            raise InputError(f"field must be one number or of shape {shape}, not {np.shape(field)}")
        self.coupling, self.field = coupling, field
        self.hermitian, self.num_sweeps, self.normalised = hermitian, num_sweeps, normalised
        self._is_independent = is_known and float(coupling) == 0
        super().__init__(event_shape=tuple(shape), validate_args=False)

    @property
    def lattice(self) -> Lattice:
        return lattice(self.event_shape, self.hermitian)

    @property
    def bin_weight(self) -> float:
        """A Hermitian lattice holds each indicator twice, so each bin counts half."""
        return 0.5 if self.hermitian else 1.0

    @property
    def field_odds(self) -> jax.Array:
        """At each bin, what the field adds to its indicator's log odds."""
        odds = self.bin_weight * jnp.broadcast_to(self.field, self.event_shape)
        return odds + self.lattice.paired * mirrored(odds) if self.hermitian else odds

    def log_prob(self, value: Array) -> jax.Array:
        agreeing = sum(1.0 * (value == jnp.roll(value, 1, axis)) for axis in (-2, -1))
        logs = self.bin_weight * (2 * self.coupling * agreeing + self.field * value).sum((-2, -1))
        return logs - self._log_normaliser()

    def _log_normaliser(self) -> Array:
        if self._is_independent:
            return jnp.sum(self.lattice.first * jax.nn.softplus(self.field_odds))
        terms = self.coupling, self.field
        if not self.normalised or (np.ndim(self.field) and min(self.event_shape) > NARROW):
            return _left_out(*terms)
        if any(isinstance(term, jax.core.Tracer) for term in terms):
            return log_normaliser(self.event_shape, self.hermitian, *terms)
        with jax.core.eval_context():  # once, and not at every step of a compiled chain
            return log_normaliser(self.event_shape, self.hermitian, *terms)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        grid, odds = self.lattice, self.field_odds.ravel()
        owner = grid.owner.ravel()
        # Edges to the next row and column. A Hermitian lattice lists each twice, at half weight.
        ends = np.stack([np.tile(owner, 2), grid.neighbours[::2].ravel()])
        chance = -jnp.expm1(-2 * self.bin_weight * self.coupling)

        def sweep(value: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
            chances = jax.random.uniform(key, (3 * len(owner),))
            for_clusters, for_edges = chances[: len(owner)], chances[len(owner) :]
            is_bond = (value[ends[0]] == value[ends[1]]) & (for_edges < chance)
            labels = _clusters(len(owner), ends[0], jnp.where(is_bond, ends[1], ends[0]))
            totals = jnp.zeros_like(odds, float).at[labels].add(grid.first.ravel() * odds)
            return (for_clusters < jax.nn.sigmoid(totals))[labels], None

        def one(key: jax.Array) -> jax.Array:
            keys = jax.random.split(key, 1 if self._is_independent else max(1, self.num_sweeps))
            return jax.lax.scan(sweep, odds > 0, keys)[0][grid.owner].astype(jnp.int32)

        draws = jax.lax.map(one, jax.random.split(key, int(np.prod(sample_shape))), batch_size=256)
        return draws.reshape(sample_shape + self.event_shape)


def _clusters(count: int, left: Array, right: Array) -> jax.Array:
    """For each of `count` nodes, the least node that the edges (left, right) connect it to."""

    def merge(carry: tuple) -> tuple:
        old = carry[0]
        first, second = old[left], old[right]
        labels = old.at[jnp.maximum(first, second)].min(jnp.minimum(first, second))
        labels = labels[labels][labels]
        return labels, (labels != old).any()

    return jax.lax.while_loop(lambda carry: carry[1], merge, (jnp.arange(count), True))[0]


@jax.custom_jvp
def _left_out(coupling: Array, field: Array) -> jax.Array:
    return jnp.zeros(())


@partial(_left_out.defjvp, symbolic_zeros=True)
def _refuse_gradient(values: tuple, changes: tuple) -> Any:
    if all(isinstance(change, jax.custom_derivatives.SymbolicZero) for change in changes):
        return jnp.zeros(()), jnp.zeros(())
    raise InputError(
        "this Ising has no normaliser, so its coupling and field cannot be inferred. That needs "
        "normalised=True, and also one field for all bins, a coupling of 0, or a side of at "
        f"most {NARROW}"
    )
