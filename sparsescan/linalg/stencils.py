"""Banks of small filters with periodic edges, and the stencils that their weighted squares make.

The taps are constants of the compiled code, which skips the zeros among them. Tracing so many
slices is slow, and `jit` makes it happen once.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

from sparsescan._pytree import Array, pytree
from sparsescan.linalg.fields import stored
from sparsescan.linalg.fourier import PLANE, offsets


class _Shifts:
    """An image's value at (row + down, column + along), as slices of one padded copy."""

    def __init__(self, image: Array, reach: int) -> None:
        margins = [(0, 0)] * (image.ndim - 2) + [(reach, reach)] * 2
        self._padded = jnp.pad(image, margins, mode="wrap")
        self._reach, self._shape = reach, image.shape[-2:]

    @classmethod
    def kept(cls, image: Array, reach: int) -> Self:
        """Outside a loop, XLA would otherwise work the image out again for each shift."""
        shifts = cls(image, reach)
        shifts._padded = stored(lambda image: cls(image, reach)._padded, image)
        return shifts

    def __call__(self, down: int, along: int, *leading: int) -> jax.Array:
        top, left = self._reach + down, self._reach + along
        return self._padded[*leading, ..., top : top + self._shape[0], left : left + self._shape[1]]


@pytree
class Stencil:
    """A symmetric matrix: for each offset, an image of the entries that far from the diagonal."""

    entries: dict[tuple[int, int], Array]

    def __call__(self, image: Array) -> Array:
        shifts = _Shifts(image, int(np.abs(list(self.entries)).max()))
        return sum(entry * shifts(*offset) for offset, entry in self.entries.items())

    @property
    def diagonal(self) -> jax.Array:
        return self.entries[0, 0]

    def bound(self) -> Array:
        """Gershgorin's: a diagonal that exceeds the matrix."""
        return sum(jnp.abs(entry) for entry in self.entries.values())


@dataclass(frozen=True)
class FilterBank:
    """Filters shaped (group, filter, row, column), held so that they can be hashed."""

    shape: tuple[int, ...]
    values: tuple[float, ...]

    @classmethod
    def of(cls, taps: np.ndarray) -> Self:
        return cls(taps.shape, tuple(taps.ravel().tolist()))

    @property
    def taps(self) -> np.ndarray:
        return np.reshape(self.values, self.shape)

    @cached_property
    def _terms(self) -> list[dict[tuple[int, int], float]]:
        """Each filter's taps, by the offset of the pixel that they multiply in a convolution."""
        down, along = (size // 2 for size in self.shape[2:])
        return [
            {(down - i, along - j): float(tap) for (i, j), tap in np.ndenumerate(one) if tap}
            for one in self.taps.reshape(-1, *self.shape[2:])
        ]

    @property
    def _reach(self) -> int:
        return max(self.shape[2:]) // 2

    def turned(self) -> Self:
        return self.of(self.taps.swapaxes(2, 3))

    def spectrum(self, weights: Array, shape: tuple[int, ...]) -> Array:
        """The eigenvalues of `precision`, in FFT order, for (group,) or (group, frame) weights."""
        arrays, taps = weights.__array_namespace__(), self.taps
        lags = np.array([[scipy.signal.correlate2d(f, f) for f in group] for group in taps]).sum(1)
        down, along = (
            np.exp(2j * np.pi * np.outer(np.fft.fftfreq(size), offsets(2 * length - 1)))
            for size, length in zip(shape, self.shape[2:], strict=True)
        )
        down, along, lags = (
            arrays.asarray(one, arrays.result_type(weights, 1j)) for one in (down, along, lags)
        )
        return abs((down @ arrays.tensordot(weights.T + 0j, lags, 1) @ along.T).real)

    def squares(self, image: Array) -> jax.Array:
        """Each group's sum of squared responses, shaped (group, *image's shape)."""
        return self.grouped(_responses(self, image) ** 2)

    def grouped(self, values: Array) -> jax.Array:
        """Sums over each group, of an array whose first axis is one of all the filters."""
        return values.reshape(*self.shape[:2], *values.shape[1:]).sum(axis=1)

    @partial(jax.jit, static_argnums=0)
    def responses(self, image: Array) -> jax.Array:
        shifts, blank = _Shifts.kept(image, self._reach), jnp.zeros_like(image)
        return jnp.stack(
            [sum((tap * shifts(*at) for at, tap in one.items()), blank) for one in self._terms]
        )

    @partial(jax.jit, static_argnums=0)
    def adjoint(self, responses: Array) -> Array:
        shifts = _Shifts.kept(responses, self._reach)
        return sum(
            tap * shifts(-down, -along, index)
            for index, one in enumerate(self._terms)
            for (down, along), tap in one.items()
        )

    @partial(jax.jit, static_argnums=0)
    def precision(self, weights: Array) -> Stencil:
        """P with uᵀPu = Σ weights · squares(u), for weights shaped (group, row, column)."""
        products: dict[tuple[int, int], dict[tuple[int, ...], float]] = {}
        for index, one in enumerate(self._terms):
            for (down, along), tap in one.items():
                for (other_down, other_along), other in one.items():
                    if (offset := (other_down - down, other_along - along)) >= (0, 0):
                        sums, at = products.setdefault(offset, {}), (-down, -along)
                        place = (*at, index // self.shape[1])
                        sums[place] = sums.get(place, 0.0) + tap * other
        shifts = _Shifts.kept(weights, self._reach)
        half = {
            offset: sum(factor * shifts(*place) for place, factor in sums.items())
            for offset, sums in products.items()
        }
        half = stored(lambda entries: entries, half)
        mirror = {(-i, -j): jnp.roll(entry, (i, j), PLANE) for (i, j), entry in half.items()}
        return Stencil(mirror | half)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _responses(bank: FilterBank, image: Array) -> jax.Array:
    return bank.responses(image)


# Differentiating the slices gives code that is ten times slower.
_responses.defvjp(
    lambda bank, image: (bank.responses(image), None),
    lambda bank, _, slope: (bank.adjoint(slope),),
)


@lru_cache(maxsize=8)
def bank_power(bank: FilterBank, shape: tuple[int, ...]) -> np.ndarray:
    """Σ|FFT of a filter|², in FFT order, and exactly 0 at the frequencies that none responds to."""
    power = bank.spectrum(np.ones(bank.shape[0]), shape)
    return np.where(power > 1e-13 * power.max(), power, 0)
