"""Gibbs sampling of a frame's indicators and image, one lateral frequency at a time.

A column of the spectrum is a complex signal u along the depth. Given the other columns, its Gram
matrix acts at each depth alone, as G u = ρ u + c conj(u): ρ is the share of the lines measured
there, and c couples a real image's column to its mirror. With a bound b on G, the auxiliary

    z = u + (Aᴴ residual + noise of covariance σ² (b − G)) / b

sees each bin through independent noise σ² / b, where imputing all the gaps leaves only σ².
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array
from sparsescan.errors import whole_number
from sparsescan.inference.kernels.joint_gibbs import (
    Bins,
    Frame,
    JointSupportKernel,
    Sweep,
    chances,
    opposite,
    single,
)
from sparsescan.linalg.fields import white_noise


def draw_ring(odds: jax.Array, ties: jax.Array, chance: jax.Array) -> jax.Array:
    """An exact draw of a ring of indicators, by filtering forwards and sampling backwards.

    `odds` are log odds, and may be infinite. `ties[i]` is the weight, at most 1, of indicators i
    and i + 1 being unlike. `chance` is uniform.
    """

    def forward(ahead: tuple, site: jax.Array) -> tuple[tuple, jax.Array]:
        # The weights of (first off, this off), (off, on), (on, off) and (on, on).
        weights = [weight * site[place % 2] for place, weight in enumerate(ahead)]
        scale = 1 / (weights[0] + weights[1] + weights[2] + weights[3])
        ahead = tuple(scale * (weights[i] + site[2] * weights[i ^ 1]) for i in range(4))
        return ahead, jnp.stack(weights)

    def backward(after: jax.Array, choices: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = (choices >> after) & 1
        return value, value

    sites = jnp.stack([jax.nn.sigmoid(-odds), jax.nn.sigmoid(odds), ties], axis=1)
    closed, weights = jax.lax.scan(forward, tuple(jnp.array([1, 0, 0, 1], sites.dtype)), sites)
    first = chance[0] * closed[0] < (1 - chance[0]) * closed[3]
    off, on = jnp.where(first, weights[:, 2:], weights[:, :2]).T
    off, on = chance * off, (1 - chance) * on
    # Bit 0 is an indicator's value if the next is off, and bit 1 its value if the next is on.
    choices = (off < ties * on).astype(jnp.int32) + 2 * (ties * off < on).astype(jnp.int32)
    values = jax.lax.scan(backward, first.astype(jnp.int32), choices, reverse=True)[1]
    return jnp.where(jnp.arange(len(odds)) == 0, first, values > 0)


class _Column(NamedTuple):
    """What a sweep needs of each column. The first axis of every array runs over the columns."""

    waves: Array  # (2, line): what the real and imaginary parts of u add to each measured line
    bound: Array
    direct: Array  # √(b − G) u = direct · u + crossed · conj(u)
    crossed: Array
    own_mirror: Array
    weights: Array  # ½ for a bin that is its own mirror
    field: Array
    ties: Array
    links: Array  # whether the neighbour on each side has another indicator
    sides: Array  # the kept column that holds those neighbours
    turned: Array  # and whether it holds them at the opposite axial frequency

    @classmethod
    def all_of(cls, frame: Frame, lines: jax.Array) -> "_Column":
        ising, grid, (width, depth) = frame.ising, frame.ising.lattice, frame.mask.shape
        columns, own_mirror = np.arange(frame.num_columns), frame.own_mirror
        angles = 2 * np.pi / width * (columns[:, None] * lines % width)
        waves = jnp.stack([jnp.cos(angles), -jnp.sin(angles)], axis=1) / np.sqrt(width)
        if not ising.hermitian:  # the lines' imaginary parts follow their real parts
            waves = jnp.concatenate([waves, waves[:, ::-1] * np.array([[-1], [1]])], axis=2)
        shares = jnp.fft.fft(frame.mask.astype(float), axis=0) / width
        share = shares[0].real
        cross = shares[2 * columns % width] * (ising.hermitian & ~own_mirror)[:, None]
        bound = jnp.maximum((share + jnp.abs(cross)).max(axis=1), 1 / width)
        along, across = (
            jnp.sqrt(jnp.maximum(bound[:, None] - share + sign * jnp.abs(cross), 0))
            for sign in (-1, 1)
        )
        # In a column that is its own mirror, the ring is cut down to its first half.
        is_tied = ~own_mirror[:, None] | (np.arange(depth) < depth // 2)
        sides = (columns[:, None] + [-1, 1]) % width
        return cls(
            waves,
            bound,
            (along + across) / 2,
            (along - across) / 2 * jnp.exp(1j * jnp.angle(cross)),
            own_mirror,
            frame.kept(ising.bin_weight * (1 + grid.paired)),
            frame.kept(ising.field_odds),
            jnp.exp(-2.0 * ising.coupling * is_tied),
            np.stack([frame.kept(link) for link in grid.links[2:]], axis=1),
            np.where(sides < frame.num_columns, sides, width - sides),
            sides >= frame.num_columns,
        )

    def slack(self, signal: jax.Array) -> jax.Array:
        return self.direct * signal + self.crossed * signal.conj()


class ColumnSupportGibbs(JointSupportKernel):
    """Moves the `Ising` and `SparseSpectrum` sites of a model that observes `NoisySamples`.

    A sweep takes one lateral frequency at a time, and draws its whole ring of indicators at once.
    It costs more than a sweep of `FFTSupportGibbs`, and goes further, the more so the fewer samples
    there are. Nothing else in the model may depend on the support or the image.

    Args:
        model: The numpyro model.
        lines: At least the number of lines that hold a sample; the others then cost nothing. Left
            out: all the lines. If it is too small, the state's `solve_failed` is true.
        options: `sweeps`, `exact_every`, `tolerance` and `max_iterations`, as for
            `FFTSupportGibbs`.
    """

    def __init__(self, model: Callable, *, lines: int | None = None, **options: Any) -> None:
        super().__init__(model, **options)
        self._lines = None if lines is None else whole_number("lines", lines, 1)

    def _moves(self, frame: Frame) -> tuple[Callable, Sweep]:
        (width, depth), is_real = frame.mask.shape, frame.ising.hermitian
        is_measured, sd = frame.mask.any(axis=1), jnp.sqrt(frame.noise)
        lines = jnp.argsort(~is_measured)[: self._lines]
        columns = single(_Column.all_of(frame, lines))
        mask = jnp.tile(frame.mask[lines], (2 - is_real, 1))
        places = np.arange(depth)

        def refresh(rng_key: jax.Array, bins: Bins) -> tuple[jax.Array, jax.Array]:
            white = white_noise(rng_key, bins.values.shape, True, np.float32)
            white = jnp.where(frame.own_mirror[:, None], 2**0.5 * white.real, white)
            misfit = (frame.data - frame.image(bins.values))[lines]
            misfit = misfit if is_real else jnp.vstack([misfit.real, misfit.imag])
            # Lines that were left out would give draws of another posterior.
            misfit = jnp.where(is_measured.sum() > len(lines), jnp.nan, misfit)
            return white, jnp.where(mask, misfit, 0)

        def visit(index: Array, carry: tuple, chance: jax.Array) -> tuple:
            bins, (white, residual) = carry
            column, old, kick, chance = jax.tree.map(
                lambda array: array[index], (columns, bins, white, chance)
            )
            pushed = jax.lax.complex(*(column.waves @ residual)) + sd * column.slack(kick)
            seen = old.values + jnp.fft.fft(pushed, norm="ortho") * (1 / column.bound)
            noise = frame.noise / column.bound
            sides = bins.active[column.sides]
            sides = (
                2 * jnp.where(column.turned[:, None], opposite(sides), sides).astype(np.int8) - 1
            )
            votes = sides[0] * column.links[0] + sides[1] * column.links[1]
            odds = frame.evidence(seen, noise) + 2 * frame.ising.coupling * votes
            odds = column.weights * odds + column.field
            if is_real and width % 2 and width > 1:
                # The last column lies beside its own mirror, so its halves move in turn.
                half = np.sign(depth - 2 * places) * (places > 0)
                is_held = (index == frame.num_columns - 1) & (half * (chance[-1] - 0.5) > 0)
                odds = jnp.where(is_held, jnp.where(old.active, jnp.inf, -jnp.inf), odds)
            active = draw_ring(odds, column.ties, chance[:-1])
            active = jnp.where(column.own_mirror & (2 * places > depth), opposite(active), active)
            new = frame.reflect(old, active, seen, noise)
            change = jnp.fft.ifft(new.values - old.values, norm="ortho")
            change = jnp.where(column.own_mirror, change.real, change)
            kick = column.slack(change) * (1 / sd) - kick
            waves = column.waves * jnp.where(is_real & ~column.own_mirror, 2, 1)
            added = waves[0, :, None] * change.real + waves[1, :, None] * change.imag
            bins, white = jax.tree.map(
                lambda array, row: array.at[index].set(row), (bins, white), (new, kick)
            )
            return bins, (white, residual - mask * added)

        def sweep(rng_key: jax.Array, carry: tuple) -> tuple:
            chance = chances(rng_key, (frame.num_columns, depth + 1))
            return jax.lax.fori_loop(0, frame.num_columns, partial(visit, chance=chance), carry)

        return refresh, sweep
