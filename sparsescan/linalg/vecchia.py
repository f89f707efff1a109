"""A preconditioner for masked speckle: Vecchia's (1988) sparse approximation of the precision.

Each small group of samples is conditioned on its nearest earlier neighbours, and not on all the
earlier samples. That gives a triangular W with WᵀW close to the inverse covariance.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial

from sparsescan._pytree import Array, pytree
from sparsescan.linalg.modulated import IN_BOUNDS, LagTables, lag_places
from sparsescan.linalg.sample_points import SamplePoints
from sparsescan.linalg.solvers import Map
from sparsescan.linalg.tiles import TILE_ASPECT, sweep_steps

_GROUP_SIZE, _NEIGHBOURS, _CANDIDATES = 8, 24, 80
_MEMBERS = _NEIGHBOURS + _GROUP_SIZE
_LINES_IN_STRIP = 3
# The next frame counts as this many lines away.
_LINES_IN_FRAME = 1.5
_GROUPS_IN_BATCH, _BATCHES_IN_BLOCK = 32, 8


@pytree
class Neighbourhoods:
    """`places` is (block, batch, group, member): flat indices into (part, row, column).

    A group's own samples are its last members, and padding points past the end. There is room for a
    full scan, so that every mask of one shape shares compiled code; `count` blocks are in use.
    """

    places: Array
    count: Array

    @classmethod
    def of(cls, mask: np.ndarray, is_complex: bool) -> Self:
        mask = mask.reshape(-1, *mask.shape[-2:])
        planes = np.broadcast_to(mask, (1 + is_complex, *mask.shape))
        parts, frames, rows, columns = np.nonzero(planes)
        strips = (np.cumsum(mask.any(axis=1), axis=1) - 1)[frames, columns] // _LINES_IN_STRIP
        order = np.lexsort((parts, columns, rows, strips, frames))
        spots = np.column_stack([rows / TILE_ASPECT, columns, frames * _LINES_IN_FRAME])[order]
        own = np.arange(-(-len(order) // _GROUP_SIZE) * _GROUP_SIZE).reshape(-1, _GROUP_SIZE)
        centres = spots[np.minimum(own, len(order) - 1)].mean(axis=1)
        near = scipy.spatial.KDTree(spots).query(centres, _CANDIDATES)[1]
        near[near >= own[:, :1]] = len(order)
        earlier_first = np.argsort(near == len(order), axis=1, kind="stable")[:, :_NEIGHBOURS]
        members = np.hstack([np.take_along_axis(near, earlier_first, axis=1), own])

        room = -(-planes.size // (_GROUP_SIZE * _GROUPS_IN_BATCH))
        batches = min(room, _BATCHES_IN_BLOCK)
        places = np.full(
            (-(-room // batches), batches, _GROUPS_IN_BATCH, _MEMBERS), planes.size, np.int32
        )
        flat = np.append(np.flatnonzero(planes)[order], planes.size)
        places.reshape(-1, _MEMBERS)[: len(members)] = flat.take(members, mode="clip")
        count = -(-len(members) // (batches * _GROUPS_IN_BATCH))
        return cls(places, np.int32(count))

    def preconditioner(
        self, tables: LagTables, grid: tuple[int, int], amplitude: jax.Array, parts: int
    ) -> Map:
        """WᵀW, for the covariance that `tables` give with this complex image of amplitudes."""
        places, size = jnp.asarray(self.places), parts * amplitude.size
        depth, amplitude = amplitude.shape[-2], amplitude.reshape(-1, amplitude.shape[-1])

        def whitener(members: jax.Array) -> jax.Array:
            part, row, column = jnp.unravel_index(members.T, (parts, *amplitude.shape))
            points = SamplePoints(row, column, part, size > members.T)
            own = points.used * jnp.asarray(amplitude)[row, column]
            lags = lag_places(points, depth, grid, parts == 2)
            covariances = tables.covariances(lags, jnp.stack([own.real, own.imag]), points.used)
            rows, pivots = sweep_steps(covariances)[1:]
            steps = np.arange(_NEIGHBOURS, _MEMBERS)[:, None, None]
            member = np.arange(_MEMBERS)[:, None]
            innovations = (member == steps) - (member < steps) * rows[_NEIGHBOURS:]
            scaled = innovations / jnp.sqrt(pivots[_NEIGHBOURS:, None])
            return jnp.moveaxis(scaled, -1, 0).astype(jnp.float32)

        def fold(add: Any, first: jax.Array) -> jax.Array:
            return jax.lax.fori_loop(0, self.count, add, first)

        whiteners = fold(
            lambda block, found: found.at[block].set(jax.lax.map(whitener, places[block])),
            jnp.zeros((*places.shape[:3], _GROUP_SIZE, _MEMBERS), jnp.float32),
        )

        def precondition(image: jax.Array) -> jax.Array:
            values = jnp.stack([image.real, image.imag][:parts]).ravel().astype(jnp.float32)
            values = jnp.append(values, 0)

            def add(block: Array, total: jax.Array) -> jax.Array:
                members, rows = places[block], whiteners[block]
                white = jnp.matvec(rows, values.at[members].get(**IN_BOUNDS))
                return total.at[members].add(jnp.vecmat(white, rows), **IN_BOUNDS)

            total = fold(add, jnp.zeros_like(values))[:-1].reshape(parts, *image.shape)
            return (jax.lax.complex(*total) if parts == 2 else total[0]).astype(image.dtype)

        return precondition
