"""The Ising distribution of indicators on a periodic lattice of frequencies."""

from functools import lru_cache
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from sparsescan._pytree import Array
from sparsescan.errors import InputError
from sparsescan.linalg.fourier import mirrored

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

    `log_prob` is **unnormalised**, so a coupling or field cannot be inferred from it alone.
    `sample` runs `num_sweeps` Gibbs sweeps from a random start. That is exact at zero coupling,
    and otherwise close only if the lattice is small or the coupling well below critical.
    """

    arg_constraints: ClassVar = {"coupling": constraints.nonnegative, "field": constraints.real}
    support = constraints.independent(constraints.boolean, 2)
    pytree_data_fields = ("coupling", "field")
    pytree_aux_fields = ("hermitian", "num_sweeps")

    def __init__(
        self,
        shape: tuple[int, int],
        coupling: Array,
        field: Array = 0.0,
        *,
        hermitian: bool = False,
        num_sweeps: int = 200,
    ) -> None:
        if not isinstance(coupling, jax.core.Tracer) and not (
            np.ndim(coupling) == 0 and np.asarray(coupling) >= 0
        ):
            raise InputError(f"coupling must be one number, and not negative, but is {coupling}")
        if np.shape(field) not in ((), tuple(shape)):
            raise InputError(f"field must be one number or of shape {shape}, not {np.shape(field)}")
        self.coupling, self.field = coupling, field
        self.hermitian, self.num_sweeps = hermitian, num_sweeps
        super().__init__(event_shape=tuple(shape), validate_args=False)

    @property
    def lattice(self) -> Lattice:
        return lattice(self.event_shape, self.hermitian)

    @property
    def bin_weight(self) -> float:
        """A Hermitian lattice holds each indicator twice, so each bin counts half."""
        return 0.5 if self.hermitian else 1.0

    def log_prob(self, value: Array) -> jax.Array:
        agreeing = sum(1.0 * (value == jnp.roll(value, 1, axis)) for axis in (-2, -1))
        return self.bin_weight * (2 * self.coupling * agreeing + self.field * value).sum((-2, -1))

    def independent_log_normaliser(self) -> jax.Array:
        """What `log_prob` lacks when the coupling is zero."""
        odds = self.shared(self.bin_weight * jnp.broadcast_to(self.field, self.event_shape))
        return jnp.sum(self.lattice.first * jax.nn.softplus(odds))

    def shared(self, values: jax.Array) -> jax.Array:
        """At each bin, the sum of `values` over the bins that share its indicator."""
        if not self.hermitian:
            return values
        return values + self.lattice.paired * mirrored(values)

    def sweep(self, rng_key: jax.Array, value: jax.Array, evidence: Array = 0.0) -> jax.Array:
        """Redraw every indicator once. `evidence` is each bin's log likelihood ratio if active."""
        grid = self.lattice
        odds = self.shared(self.bin_weight * self.field + jnp.broadcast_to(evidence, value.shape))
        thresholds = jax.random.logistic(rng_key, (value.size,))[grid.owner] - odds
        pull = 2 * self.coupling * self.bin_weight * (1 + grid.paired)

        def update(colour: Array, value: jax.Array) -> jax.Array:
            spins = 2 * value - 1
            votes = sum(
                link * jnp.roll(spins, *shift)
                for link, shift in zip(grid.links, _SHIFTS, strict=True)
            )
            return jnp.where(grid.colours == colour, pull * votes > thresholds, value).astype(
                value.dtype
            )

        return jax.lax.fori_loop(0, grid.colours.max() + 1, update, value)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        def one(key: jax.Array) -> jax.Array:
            keys = jax.random.split(key, self.num_sweeps + 1)
            start = jax.random.bernoulli(keys[-1], shape=(self.lattice.owner.size,))[
                self.lattice.owner
            ]

            def step(sweep: Any, value: jax.Array) -> jax.Array:
                return self.sweep(keys[sweep], value)

            return jax.lax.fori_loop(0, self.num_sweeps, step, start.astype(jnp.int32))

        draws = jax.lax.map(one, jax.random.split(key, int(np.prod(sample_shape))), batch_size=256)
        return draws.reshape(sample_shape + self.event_shape)
