"""A prior on an image through the responses of small filters."""

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from sparsescan._pytree import Array
from sparsescan.errors import InputError
from sparsescan.linalg.fields import stored, total
from sparsescan.linalg.leapfrog import glide
from sparsescan.linalg.sample_points import filtered
from sparsescan.linalg.stencils import FilterBank, Stencil, bank_power
from sparsescan.models.potentials import Gaussian, Potential
from sparsescan.scans.base import finite

_PRIOR_SWEEPS = 100


def checked_filters(filters: ArrayLike) -> np.ndarray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(filters)):
        raise InputError(
            "the filters must be fixed numbers, made with NumPy: the field's normaliser is known "
            "only as a function of the widths"
        )
    taps = finite("the array of filters", filters)
    if (
        taps.ndim != 4
        or np.iscomplexobj(taps)
        or not taps.any(axis=(1, 2, 3)).all()
        or not taps.size
    ):
        raise InputError(
            "filters must be a real array shaped (group, filter, rows, columns), with no group all "
            f"zero; this one has shape {taps.shape}"
        )
    return taps


@lru_cache(maxsize=8)
def _haar(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal (component, frame) rows, and their levels: the mean, and then ever finer halves.

    A sudden change touches few of them. Cosines would spread it thinly over all, and lose it.
    """
    frames = np.arange(count)
    rows, levels, blocks = [np.ones(count)], [0], [frames] * (count > 1)
    for block in blocks:
        early, late = halves = np.array_split(block, 2)
        rows.append(np.isin(frames, early) / len(early) - np.isin(frames, late) / len(late))
        levels.append(1 + (count - 1).bit_length() - (len(block) - 1).bit_length())
        blocks += [half for half in halves if len(half) > 1]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True), np.array(levels)


class FilterField(Distribution):
    """−log p(u) = (1/G) Σ_groups Σ_pixels φ(s) + N′ Σ_parts log a, up to a constant.

    s = Σ_parts Σ_{f in group} (f ∗ u)² / a², with periodic edges. N′ counts the pixels, less the
    frequencies to which no filter responds. The prior is flat in those, as a rule the image's mean.

    `sample` pins them at zero. It is exact for a `Gaussian` potential, and otherwise is the end of
    a Gibbs chain of 100 sweeps.

    For a series, each component of an orthonormal Haar transform across the frames is such a
    field. Small widths for its differences make the frames alike.

    Args:
        shape: As a rule `problem.shape`: (rows, columns), (parts, rows, columns), or for a series
            (parts, frames, rows, columns).
        filters: An array (group, filter, rows, columns), such as `filters.gradient()`.
        potential: φ, such as `potentials.Laplace()`.
        width: a: one number, or one for each part. For a series it may be (parts, levels): for
            the mean, the difference between the series' halves, those between their halves, and so
            on, down to neighbouring frames at level ⌈log₂ frames⌉. The last serves any finer ones.
    """

    pytree_data_fields = ("width",)
    pytree_aux_fields = ("bank", "potential")

    def __init__(
        self, shape: tuple[int, ...], filters: ArrayLike, potential: Potential, width: Array
    ) -> None:
        if len(shape) not in (2, 3, 4):
            raise InputError(
                f"shape must be (rows, columns), (parts, rows, columns) or (parts, frames, rows, "
                f"columns): {shape}"
            )
        if not isinstance(potential, Potential):
            raise InputError(
                f"potential must be an object such as potentials.Laplace(), not {potential!r}"
            )
        if isinstance(width, Distribution):
            raise InputError("width must be a value: pass numpyro.sample('width', prior)")
        self.bank, self.potential = FilterBank.of(checked_filters(filters)), potential
        self.width = jnp.asarray(width) if isinstance(width, list | tuple) else width
        levels = range(1, _haar(shape[1])[1].max() + 2) if len(shape) == 4 else range(0)
        allowed = (), (1,), tuple(shape[:-2][:1]), *((shape[0], count) for count in levels)
        if np.shape(self.width) not in allowed:
            finer = f" and up to {len(levels)} levels" if levels else ""
            raise InputError(
                f"width must be one number, or one for each part{finer} of an image of shape "
                f"{shape}, not an array of shape {np.shape(self.width)}"
            )
        if not isinstance(self.width, jax.core.Tracer) and not np.all(np.asarray(self.width) > 0):
            raise InputError(f"width must be positive, not {self.width}")
        super().__init__(event_shape=tuple(shape), validate_args=False)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    @property
    def parts_shape(self) -> tuple[int, ...]:
        return self.event_shape if self.event_dim > 2 else (1, *self.event_shape)

    def parts(self, value: Array) -> jax.Array:
        """The independent fields of a site: (part, row, column), with components for frames."""
        return jnp.asarray(value)[None] if self.event_dim == 2 else self._across(value, False)

    def site(self, parts: Array) -> jax.Array:
        """The inverse of `parts`."""
        return parts[0] if self.event_dim == 2 else self._across(parts, True)

    def _across(self, values: Array, is_inverse: bool) -> jax.Array:
        if self.event_dim == 3:
            return jnp.asarray(values)
        waves = _haar(self.event_shape[1])[0]
        matrix = jnp.asarray(waves.T if is_inverse else waves, values.dtype)
        return jnp.stack([jnp.tensordot(matrix, one, 1, precision="highest") for one in values])

    @property
    def widths(self) -> jax.Array:
        """The distinct widths, flat: for each part, each level's."""
        width = jnp.asarray(self.width, float)
        return width.ravel() if width.ndim == 2 else jnp.broadcast_to(width, self.parts_shape[:1])

    @property
    def owners(self) -> np.ndarray:
        """For each plane of `parts`, the place of its width; shaped to broadcast against them."""
        count, *frames = self.parts_shape[:-2]
        each = np.shape(self.width)[1] if np.ndim(self.width) == 2 else 1
        levels = _haar(*frames or [1])[1].clip(max=each - 1)
        return (each * np.arange(count)[:, None] + levels).reshape(count, *frames, 1, 1)

    @property
    def power(self) -> np.ndarray:
        """The filters' summed power spectrum, in FFT order."""
        return bank_power(self.bank, self.event_shape[-2:])

    def responses(self, parts: Array) -> jax.Array:
        """All that the density reads of an image: squares shaped (group, *parts' shape)."""
        return self.bank.squares(parts)

    def squares(self, responses: jax.Array) -> Array:
        """s, shaped like `responses` without their axis of parts."""
        precisions = (self.widths**-2).astype(responses.dtype)[self.owners]
        return sum(responses[:, part] * precision for part, precision in enumerate(precisions))

    def log_prob(self, value: Array) -> jax.Array:
        value = jnp.asarray(value, jnp.result_type(value, 0.0))
        if value.ndim > self.event_dim:
            return jax.vmap(self.log_prob)(value)
        return self.log_prob_of(self.responses(self.parts(value)))

    def log_prob_of(self, responses: jax.Array) -> jax.Array:
        energy = total(self.potential.energy(self.squares(responses))) / self.bank.shape[0]
        counts = np.count_nonzero(self.power) * np.bincount(self.owners.ravel())
        return -energy - jnp.sum(counts * jnp.log(self.widths))

    def draw_mixing(self, rng_key: jax.Array, parts: jax.Array) -> jax.Array:
        """λ given an image, shaped like `squares`."""
        draw = partial(self.potential.mixing, rng_key, weight=1 / self.bank.shape[0])
        return stored(draw, self.squares(self.responses(parts))).astype(parts.dtype)

    def stencil(self, mixing: jax.Array) -> Stencil:
        """Given λ, each part is Gaussian, and this over its width squared is its precision."""
        return self.bank.precision(2 * mixing)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return _draws(self, keys).reshape(sample_shape + self.event_shape)

    def __str__(self) -> str:
        groups, filters, *size = self.bank.shape
        return (
            f"FilterField: −log p = Σ φ(s) / {groups} + N′ Σ log a, with φ = {self.potential} and "
            f"s = Σ (f ∗ u)² / a² over a group; {groups} × {filters} filters of {size[0]}×{size[1]}"
        )


@jax.jit
def _draws(field: FilterField, keys: jax.Array) -> jax.Array:
    widths, seen = field.widths[field.owners], field.power > 0
    longest = max(4, min(field.event_shape[-2:]) // 2)

    def sweep(parts: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        mixing_key, length_key, move_key = jax.random.split(key, 3)
        stencil = field.stencil(field.draw_mixing(mixing_key, parts))
        steps = jax.random.randint(length_key, (), 1, longest + 1)
        return filtered(glide(move_key, parts, stencil, widths**-2, steps)[0], seen), None

    def draw(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, 1 + _PRIOR_SWEEPS)
        white = widths * jax.random.normal(keys[0], field.parts_shape)
        parts = filtered(white, np.sqrt(field.bank.shape[0] * seen / (field.power + ~seen)))
        if type(field.potential) is Gaussian:
            return field.site(parts)
        return field.site(jax.lax.scan(sweep, parts, keys[1:])[0])

    return jax.lax.map(draw, keys)
