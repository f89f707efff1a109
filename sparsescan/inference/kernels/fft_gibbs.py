"""Gibbs sampling of a whole frame's indicators and image, at the cost of FFTs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array
from sparsescan.inference.kernels.joint_gibbs import (
    Bins,
    Frame,
    JointSupportKernel,
    Sweep,
    chances,
    opposite,
    single,
)
from sparsescan.linalg.fields import stored


class FFTSupportGibbs(JointSupportKernel):
    """Moves the `Ising` and `SparseSpectrum` sites of a model that observes `NoisySamples`.

    A sweep imputes the missing samples, which makes the frequencies independent but for the Ising
    field, and redraws the indicators by colours. The imputed samples and the coefficients are
    over-relaxed from one sweep to the next, so a step gains most from 8 sweeps or more. Nothing
    else in the model may depend on the support or the image.

    Args:
        model: The numpyro model.
        sweeps: Sweeps in a step.
        exact_every: Every this many steps, redraw the image given the support by conjugate
            gradients.
        tolerance: The relative residual of that solve.
        max_iterations: Its limit. The state's `solve_failed` shows a solve that reached it.
    """

    def _moves(self, frame: Frame) -> tuple[Callable, Sweep]:
        ising, grid = frame.ising, frame.ising.lattice
        weights = np.float32(frame.kept(ising.bin_weight * (1 + grid.paired)))
        field, is_copy = single(frame.kept(ising.field_odds)), frame.kept(~grid.first)
        is_copy = is_copy & frame.own_mirror[:, None]

        def refresh(rng_key: jax.Array, bins: Bins) -> jax.Array:
            return frame.image(bins.values) + jnp.sqrt(frame.noise) * frame.white(rng_key)

        def sweep(rng_key: jax.Array, carry: tuple[Bins, jax.Array]) -> tuple[Bins, jax.Array]:
            bins, filled = carry
            filled = jnp.where(frame.mask, frame.data, 2 * frame.image(bins.values) - filled)
            seen = frame.spectrum(filled)

            def margins(seen: jax.Array) -> jax.Array:
                chance = chances(rng_key, seen.shape)
                odds = field + jnp.log(chance / (1 - chance))
                return frame.evidence(seen, frame.noise) + odds / weights

            margin = stored(margins, seen)
            if ising.hermitian:
                margin = jnp.where(is_copy, opposite(margin), margin)
            active = _redraw_by_colours(frame, bins.active, margin)
            return frame.reflect(bins, active, seen, frame.noise), filled

        return refresh, sweep


def _redraw_by_colours(frame: Frame, active: jax.Array, margins: jax.Array) -> jax.Array:
    """Each indicator turns on if its margin, with its neighbours' pull, is positive."""
    grid = frame.ising.lattice
    colours, links = np.int8(frame.kept(grid.colours)), [frame.kept(link) for link in grid.links]
    pull = 2 * frame.ising.coupling

    def update(colour: Array, active: jax.Array) -> jax.Array:
        whole = frame.whole(active)
        spins = jnp.vstack([whole[-1:], active, whole[frame.num_columns % len(whole)][None]])
        spins = jnp.hstack([spins[:, -1:], spins, spins[:, :1]])
        spins = 2 * spins.astype(jnp.int8) - 1
        sides = spins[1:-1, :-2], spins[1:-1, 2:], spins[:-2, 1:-1], spins[2:, 1:-1]
        votes = sum(np.int8(link) * side for link, side in zip(links, sides, strict=True))
        return jnp.where(colours == colour, margins + pull * votes > 0, active)

    return jax.lax.fori_loop(0, int(colours.max()) + 1, update, active)
