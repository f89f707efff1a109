"""Gibbs sampling of a block's indicators with the image integrated out.

The measurements are N(0, C) with C = σ²I + v T_q T_qᵀ, and each indicator owns two real columns
of T, so a flip changes C by rank 2. Indicators are visited in patches. Inside a patch only
G = TᵀC⁻¹T and b = TᵀC⁻¹y are updated; C⁻¹ follows once, by matrix products.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from numpyro.infer import NUTS
from numpyro.infer.gibbs import prototype_trace, with_conditioning
from numpyro.primitives import Messenger

from sparsescan._pytree import Array
from sparsescan.errors import InputError, whole_number
from sparsescan.inference.kernels.block import only_site, trace_sites
from sparsescan.inference.kernels.support_kernel import (
    SupportKernel,
    SupportState,
    check_symmetry,
)
from sparsescan.linalg.fields import fast_keys, stored, transposed
from sparsescan.linalg.tridiagonal import Tridiagonal
from sparsescan.models.distributions.ising import Ising, Lattice
from sparsescan.models.distributions.sparse_spectrum import MarginalSamples

_PATCH_SIZE = 64
_CHANGES_IN_BATCH = 24
_LARGEST_WORK = 2e10


def sweep_work(measurements: int, bins: int) -> float:
    """A sweep costs a few times this many operations."""
    return float(measurements) ** 2 * max(bins, measurements)


def check_collapsed_size(measurements: int, bins: int) -> None:
    if sweep_work(measurements, bins) > _LARGEST_WORK:
        raise InputError(
            f"the collapsed kernel is for blocks, and {measurements} measurements of {bins} "
            f"frequencies are too large for it: each sweep would rework a {measurements}×"
            f"{measurements} matrix {bins // _PATCH_SIZE} times or so. Use the FFT kernel "
            "(kernel='fft'), or a smaller block"
        )


class _Patches(NamedTuple):
    """Each array is (patch, place). Padding has `owner` equal to the number of bins."""

    owner: Array
    paired: Array
    neighbours: Array

    @classmethod
    def shuffled(cls, rng_key: jax.Array, grid: Lattice) -> "_Patches":
        """Bands of whole rows, at a random offset.

        Skipped lines make the bins of a row stand in for one another, so they must move together.
        """
        width, nowhere = grid.owner.shape[1], grid.owner.size
        slots = width * (np.flatnonzero(grid.first.any(axis=1))[-1] + 1)
        size = min(slots, _PATCH_SIZE // width * width or _PATCH_SIZE)
        count = -(-slots // size)
        bins = np.full(count * size, nowhere)
        bins[:slots] = np.where(grid.first, grid.owner, nowhere).ravel()[:slots]
        # In a fixed order, every chain would settle on the same one of two equal aliases.
        ranks = jax.random.uniform(rng_key, (count + size + 1,))
        places = size * jnp.argsort(ranks[:count])[:, None] + jnp.argsort(ranks[count:-1])
        offset = width * (ranks[-1] * size // width).astype(int)
        owner = jnp.asarray(bins)[(places + offset) % len(bins)]
        neighbours = np.where(grid.links, grid.neighbours, nowhere).reshape(4, -1).T
        return cls(
            owner,
            jnp.append(grid.paired, False)[owner],
            jnp.vstack([neighbours, np.full(4, nowhere)])[owner],
        )


class _Waves(NamedTuple):
    """exp(2πi k·r) at the measured points, one factor for each axis: (frequency, point)."""

    along_rows: jax.Array
    along_columns: jax.Array

    @classmethod
    def of(cls, samples: MarginalSamples) -> "_Waves":
        points, (rows, columns) = samples.points, samples.event_shape
        size = jnp.sqrt(samples.slab_variance / (1 + samples.is_complex) / (rows * columns))
        factors = size * points.used * jnp.where(points.parts == 1, -1j, 1)
        return cls(
            factors * jnp.exp(2j * np.pi * np.fft.fftfreq(rows)[:, None] * points.rows),
            jnp.exp(2j * np.pi * np.fft.fftfreq(columns)[:, None] * points.columns),
        )

    def columns(self, patch: _Patches) -> jax.Array:
        """The patch's columns of √v T, transposed: the real parts', then the imaginary parts'."""
        rows, columns = jnp.divmod(patch.owner, len(self.along_columns))
        values = stored(jnp.multiply, self.along_rows[rows], self.along_columns[columns])
        return jnp.tile(jnp.sqrt(1.0 + patch.paired), 2)[:, None] * jnp.vstack(
            [values.real, -values.imag]
        )


def _update_patch(
    thresholds: jax.Array, spins: jax.Array, links: jax.Array, gram: jax.Array, overlap: jax.Array
) -> tuple[jax.Array, ...]:
    """Heat-bath passes over one patch, with the slab variance absorbed into `gram` and `overlap`.

    Most visits change nothing. So all the odds are computed at once, and the scan jumps to the
    next indicator that flips. `thresholds` is (pass, place), with all fixed log odds subtracted.
    Gives the new spins and the new G.
    """
    size = len(spins)
    places, visits = jnp.arange(size), jnp.arange(thresholds.size).reshape(thresholds.shape)

    def next_flip(after: Array, spins: jax.Array, gram: jax.Array, overlap: jax.Array) -> tuple:
        # The 2×2 matrix I ∓ G of each indicator, for turning it off or on.
        first, second = (
            1 - spins * gram[places, places],
            1 - spins * gram[size + places, size + places],
        )
        cross = -spins * gram[places, size + places]
        determinant, u, w = first * second - cross**2, overlap[:size], overlap[size:]
        quadratic = (second * u**2 - 2 * cross * u * w + first * w**2) / determinant
        odds = (quadratic + spins * jnp.log(determinant)) / 2 + links @ spins
        flips = ((odds - thresholds) * spins < 0) & (visits > after)
        visit = jnp.where(flips, visits, thresholds.size).min(axis=0).min()
        place = visit % size
        inverse = (jnp.stack([second, -cross, first]) * -spins / determinant)[:, place]
        rows = gram[place], gram[size + place]
        # Carried through the loop as arrays, these let XLA update G in place.
        return visit, rows, [inverse[i] * rows[0] + inverse[i + 1] * rows[1] for i in (0, 1)]

    def flip(carry: tuple) -> tuple:
        visit, (u, w), (left, right), spins, gram, overlap = carry
        place = visit % size
        gram -= left[:, None] * u + right[:, None] * w
        overlap -= left * overlap[place] + right * overlap[size + place]
        spins = jnp.where(places == place, -spins, spins)
        return *next_flip(visit, spins, gram, overlap), spins, gram, overlap

    first = (*next_flip(-1, spins, gram, overlap), spins, gram, overlap)
    return jax.lax.while_loop(lambda carry: carry[0] < thresholds.size, flip, first)[3:5]


def _apply_changes(
    precision: jax.Array, solved: jax.Array, gram: jax.Array, change: jax.Array
) -> jax.Array:
    """C⁻¹ after a patch's columns are added (+1 in `change`) or removed (−1), by Woodbury.

    The middle factor, D (I + G D)⁻¹, is D − D G D with the new G. Few of its rows are nonzero.
    """
    middle = jnp.diag(change) - change[:, None] * gram * change
    batches = -(-len(change) // _CHANGES_IN_BATCH)
    rows = jnp.nonzero(change, size=batches * _CHANGES_IN_BATCH, fill_value=len(change))[0].reshape(
        batches, -1
    )

    def subtract(batch: Array, precision: jax.Array) -> jax.Array:
        left, weights = (
            matrix.at[rows[batch]].get(mode="fill", fill_value=0) for matrix in (solved, middle)
        )
        return precision - transposed(left) @ (weights @ solved)

    return jax.lax.fori_loop(
        0, -(-jnp.count_nonzero(change) // _CHANGES_IN_BATCH), subtract, precision
    )


class CollapsedSupportGibbs(SupportKernel):
    """Moves the `Ising` site of a model that observes `MarginalSamples` of that support.

    Nothing else in the model may depend on the support. Run it in double precision.

    Args:
        model: The numpyro model.
        passes: Heat-bath passes over each patch in a step. Those after the first are cheap.
    """

    moved = (Ising,)

    def __init__(self, model: Callable, *, passes: int = 16) -> None:
        super().__init__(model)
        self._passes = whole_number("passes", passes, 1)

    def _check(self, sites: Any) -> None:
        samples = only_site(sites, MarginalSamples, observed=True)["fn"]
        check_symmetry(only_site(sites, Ising, observed=False)["fn"].hermitian, samples.is_complex)
        check_collapsed_size(samples.length, samples.measured.size)

    def sample(
        self, state: SupportState, model_args: tuple, model_kwargs: dict | None
    ) -> SupportState:
        sites = trace_sites(self._model, state.z, model_args, model_kwargs)
        support, observed = (
            only_site(sites, Ising, observed=False),
            only_site(sites, MarginalSamples, observed=True),
        )
        ising, samples = support["fn"], observed["fn"]
        waves = _Waves.of(samples)
        data = samples.points.take(observed["value"])
        fields = ising.field_odds.ravel()

        def visit(carry: tuple, inputs: tuple) -> tuple:
            (spins, precision), (patch, noise) = carry, inputs
            columns = waves.columns(patch)
            solved = columns @ precision
            old = spins[patch.owner]
            pull = 2 * ising.coupling * ising.bin_weight * (1 + patch.paired)
            inside = (patch.neighbours[..., None] == patch.owner).sum(axis=1)
            outside = pull * (spins[patch.neighbours].sum(axis=1) - inside @ old)
            # Padding has a spin of zero, and never flips.
            thresholds = noise - fields[patch.owner] - outside
            new, gram = _update_patch(
                thresholds, old, pull[:, None] * inside, solved @ columns.T, solved @ data
            )
            precision = _apply_changes(precision, solved, gram, jnp.tile((new - old) / 2, 2))
            return (spins.at[patch.owner].set(new), precision), None

        rng_key, (noise_key, order_key) = fast_keys(state.rng_key, 2)
        patches = _Patches.shuffled(order_key, ising.lattice)
        count, size = patches.owner.shape
        noise = jax.random.logistic(noise_key, (count, self._passes, size))
        whitener = solve_triangular(samples.cholesky(), jnp.eye(samples.length), lower=True)
        spins = jnp.append(2.0 * support["value"].ravel() - 1, 0)
        (spins, precision), _ = jax.lax.scan(
            visit, (spins, transposed(whitener) @ whitener), (patches, noise)
        )
        active = (spins[ising.lattice.owner] > 0).astype(jnp.int32)
        # A failed factor or update shows as NaN, or as a precision that is not positive.
        failed = ~(jnp.diag(precision) > 0).all()
        return SupportState({support["name"]: active}, state.iteration + 1, failed, rng_key)


_REDUCED = "_reduced_samples"


class _UseReduction(Messenger):
    def __init__(self, reduced: Tridiagonal) -> None:
        super().__init__()
        self._reduced = reduced

    def process_message(self, message: dict) -> None:
        if message["type"] == "sample" and isinstance(message["fn"], MarginalSamples):
            message["fn"] = message["fn"].given(self._reduced)


def _with_reduction(model: Callable, *args: Any, **kwargs: Any) -> Any:
    reduced = kwargs.pop(_REDUCED, None)
    if reduced is None:
        return model(*args, **kwargs)
    with _UseReduction(reduced):
        return model(*args, **kwargs)


class CollapsedNUTS(NUTS):
    """NUTS for the `Gibbs` block beside `CollapsedSupportGibbs`.

    Plain NUTS works there too, but factorises at every leapfrog step. The support is fixed during
    a transition, so this makes one tridiagonal reduction serve them all. It has NUTS's arguments.
    """

    def wrap_model(self, wrapper: Callable) -> NUTS:
        return super().wrap_model(lambda model: partial(_with_reduction, wrapper(model)))

    def refresh(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> Any:
        return state  # `sample` refreshes, once it has the reduction

    def sample(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> Any:
        values = self.get_constrain_fn(model_args, model_kwargs)(state.z)
        sites = prototype_trace(
            self.model, jax.random.PRNGKey(0), model_args, with_conditioning(model_kwargs, values)
        )
        observed = only_site(sites, MarginalSamples, observed=True)
        kwargs = {**(model_kwargs or {}), _REDUCED: observed["fn"].reduce(observed["value"])}
        return super().sample(super().refresh(state, model_args, kwargs), model_args, kwargs)
