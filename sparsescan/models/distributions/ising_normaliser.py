"""The Ising normaliser: exact on narrow lattices, and from the infinite lattice's on the others."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array
from sparsescan.linalg.fourier import mirrored

#: Up to this width, every state of a row can be listed.
NARROW = 8
_CRITICAL = np.arcsinh(1) / 2
# The corners settle in tens of steps, except very near the critical point.
_KEPT_STATES, _SETTLED, _MOST_STEPS = 6, 1e-5, 1000


@partial(jax.jit, static_argnums=(0, 1))
def log_normaliser(
    shape: tuple[int, int], hermitian: bool, coupling: Array, field: Array
) -> jax.Array:
    """`field` may vary over the lattice only if that is narrow."""
    if min(shape) > NARROW:
        return wide_log_normaliser(shape, hermitian, coupling, field)
    fields = jnp.broadcast_to(field, shape)
    return narrow_log_normaliser(hermitian, coupling, fields if shape[1] <= NARROW else fields.T)


def narrow_log_normaliser(hermitian: bool, coupling: Array, fields: jax.Array) -> jax.Array:
    """Sums over one row at a time, with the transfer matrix."""
    length, width = fields.shape
    rows = (np.arange(2**width)[:, None] >> np.arange(width)) & 1
    transfer = jnp.exp(-2 * coupling * (rows[:, None] != rows).sum(2))
    if hermitian:
        fields = (fields + mirrored(fields))[: length // 2 + 1] / 2
    logs = fields @ rows.T + 2 * coupling * (rows == np.roll(rows, 1, 1)).sum(1)
    ends = jnp.eye(2**width)
    if hermitian:
        # Half of the rows fix the rest. The first is its own mirror; the last is too, or else
        # lies next to its mirror.
        matches = (rows == rows[:, -np.arange(width)]).sum(1)
        for row in {0, length // 2 * (1 - length % 2)}:
            logs = logs.at[row].set(jnp.where(matches == width, logs[row] / 2, -jnp.inf))
        logs = logs.at[-1].add(length % 2 * coupling * matches)
        ends = jnp.ones((1, 2**width))

    def add_row(sums: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        sums = sums @ transfer * weights
        return sums / sums.sum(), jnp.log(sums.sum())

    peaks = logs.max(axis=1)
    weights = jnp.exp(logs - peaks[:, None])
    sums, scales = jax.lax.scan(add_row, ends * weights[0], weights[1:])
    total = sums.sum() if hermitian else jnp.sum(sums * transfer)
    bonds = width * (len(logs) - hermitian)
    return jnp.log(total) + scales.sum() + peaks.sum() + 2 * coupling * bonds


def wide_log_normaliser(
    shape: tuple[int, int], hermitian: bool, coupling: Array, field: Array
) -> jax.Array:
    """The infinite lattice's for each indicator, and estimates of the terms that do not grow."""
    count = shape[0] * shape[1] / (1 + hermitian)
    strength = jnp.abs(field)  # swapping on for off changes the field's sign
    each, magnetisation, likeness = _infinite_lattice(coupling, strength)
    # An ordered lattice has a second phase, against the field. This is what keeps the normaliser
    # smooth at zero field. A finite lattice orders over a range of couplings of about 1 / side.
    order = jax.nn.log_sigmoid(2 + 7.5 * min(shape) * (coupling - _CRITICAL))
    second_phase = jax.nn.softplus(order - count * magnetisation * strength)
    # A bin that is its own mirror is a whole indicator with half the pull, but is counted as half
    # of an ordinary one.
    pull = 4 * coupling * likeness**2 + strength / 2
    halves = hermitian * (2 - shape[0] % 2) * (2 - shape[1] % 2)
    folds = halves * (jax.nn.softplus(-pull) - jax.nn.softplus(-2 * pull) / 2)
    return count * (each + (field - strength) / 2) + second_phase + folds


def _infinite_lattice(coupling: Array, field: Array) -> tuple[jax.Array, ...]:
    """The log normaliser a site, the mean of a spin 2q − 1, and that of two neighbours' product.

    By Baxter's corner transfer matrices: a quadrant of the lattice is `corners`, a diagonal matrix
    for each value at its tip, and half a row is `edges`, a matrix for each pair of values at its
    end. The normaliser is stationary in both, so its gradient need not pass through their search.
    """
    square = np.indices((2,) * 4)  # the values round one face, in order
    unlike, off = (square != np.roll(square, 1, 0)).sum(0), 4 - square.sum(0)
    face = jnp.exp(-coupling * unlike - field / 4 * off)
    fixed, size = jax.lax.stop_gradient(face), 2 * _KEPT_STATES

    def grow(carry: tuple) -> tuple:
        corners, edges, steps, _ = carry
        larger = jnp.einsum("abcd,bcik,ck,cdkj->abidj", fixed, edges, corners, edges)
        values, vectors = jnp.linalg.eigh(larger.reshape(2, size, size))
        basis = vectors[..., _KEPT_STATES:].reshape(2, 2, _KEPT_STATES, _KEPT_STATES)
        edges = jnp.einsum("adik,abcd,dcij,bcjl->abkl", basis, fixed, edges, basis)
        new = values[:, _KEPT_STATES:] / values.max()
        return new, edges / jnp.abs(edges).max(), steps + 1, jnp.abs(new - corners).max()

    def is_moving(carry: tuple) -> jax.Array:
        return (carry[2] < _KEPT_STATES) | (carry[2] < _MOST_STEPS) & (carry[3] > _SETTLED)

    # The border starts on, with the field.
    corners = jnp.zeros((2, _KEPT_STATES), face.dtype).at[1, -1].set(1)
    edges = jnp.einsum("ai,bj->abij", corners, corners)
    corners, edges = jax.lax.while_loop(is_moving, grow, (corners, edges, 0, corners.max()))[:2]
    sides = corners[:, None, :, None] * edges
    halves = jnp.einsum("abij,bcjk->abcik", sides, sides)
    with_face = jnp.einsum("abcd,abcik,cdaki->", face, halves, halves)
    pairs = jnp.sum((sides * corners[:, None]) ** 2, axis=(2, 3))
    off, on = jnp.sum(corners**4, axis=1)
    each = jnp.log(with_face * (off + on) / pairs.sum() ** 2) + 4 * coupling + field
    return each, (on - off) / (on + off), 2 * jnp.trace(pairs) / pairs.sum() - 1
