"""A Cartesian scan of an object that has detail finer than its pixels."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp

from sparsescan._pytree import Array, pytree, static
from sparsescan.linalg.fields import normal_fields, split_key
from sparsescan.linalg.fourier import PLANE
from sparsescan.operators.base import Operator
from sparsescan.operators.cartesian import Cartesian


def resized(spectrum: Array, shape: tuple[int, ...]) -> Array:
    """A NumPy or JAX array in FFT order, with its highest frequencies cut off or added as zeros."""
    arrays = spectrum.__array_namespace__()
    for axis, size in zip(PLANE, shape, strict=True):
        if size != (old := spectrum.shape[axis]):
            kept, turned = min(size, old), arrays.moveaxis(spectrum, axis, -1)
            gap = arrays.zeros((*turned.shape[:-1], size - kept), turned.dtype)
            halves = turned[..., : kept - kept // 2], gap, turned[..., old - kept // 2 :]
            spectrum = arrays.moveaxis(arrays.concatenate(halves, axis=-1), -1, axis)
    return spectrum


@pytree
class Subpixels:
    """T u: the image that a full scan would show of the finer image `phase` · u.

    Attributes:
        response: What each frequency is multiplied by, in FFT order: 0 beyond the scan's.
        shape: The scan's rows and columns.
        axes: Those along which u is finer.
    """

    phase: Array
    response: Array
    shape: tuple[int, ...] = static()
    axes: tuple[int, ...] = static()

    def coarse(self, image: Array) -> Array:
        fft = image.__array_namespace__().fft
        spectrum = self.response * fft.fftn(self.phase * image, axes=self.axes, norm="ortho")
        return fft.ifftn(resized(spectrum, self.shape), axes=self.axes, norm="ortho")

    def fine(self, image: Array) -> Array:
        """The adjoint of `coarse`."""
        fft = image.__array_namespace__().fft
        spectrum = resized(fft.fftn(image, axes=self.axes, norm="ortho"), self.phase.shape[-2:])
        return self.phase.conj() * fft.ifftn(self.response * spectrum, axes=self.axes, norm="ortho")

    def interpolated(self, image: Array) -> Array:
        """A finer image that is as bright as this one."""
        return self.fine(image) / self.response.max() ** 2

    def turned(self) -> Self:
        phase, response = (one.swapaxes(*PLANE) for one in (self.phase, self.response))
        axes = tuple(sorted(-3 - axis for axis in self.axes))
        return type(self)(phase, response, self.shape[::-1], axes)


@pytree
class Refined(Operator):
    """A u = `scan`(T u).

    Attributes:
        shortcut: Where the coil maps commute with T: an operator with the same AᴴA, and half the
            transforms.
    """

    scan: Cartesian
    subpixels: Subpixels
    shortcut: Any = None

    @property
    def axes(self) -> tuple[int, ...]:
        return self.subpixels.axes

    def turned(self) -> Self:
        shortcut = self.shortcut and self.shortcut.turned()
        return replace(
            self, scan=self.scan.turned(), subpixels=self.subpixels.turned(), shortcut=shortcut
        )

    def forward(self, image: Array) -> jax.Array:
        return self.scan.forward(self.subpixels.coarse(jnp.asarray(image)))

    def adjoint(self, data: Array) -> jax.Array:
        return self.subpixels.fine(self.scan.adjoint(data))

    def normal(self, image: Array) -> jax.Array:
        if self.shortcut:
            return self.shortcut.normal(image)
        return self.subpixels.fine(self.scan.normal(self.subpixels.coarse(jnp.asarray(image))))

    @property
    def _level(self) -> Array:
        """The least bound on the scan's AᴴA that commutes with T."""
        return self.scan.bound().max(axis=self.axes, keepdims=True)

    def bound(self) -> Array:
        if self.shortcut:
            return self.shortcut.bound()
        largest = self._level * self.subpixels.response.max() ** 2
        return jnp.broadcast_to(largest, self.subpixels.phase.shape)

    def slack(self, rng_key: jax.Array, like: jax.Array) -> jax.Array:
        """The scan's own, what its bound lacks of the level, and what T loses."""
        if self.shortcut:
            return self.shortcut.slack(rng_key, like)
        keys, grid = split_key(rng_key, 3), self.subpixels
        coarse, fine = (
            jax.lax.complex(*normal_fields(key, 2, shape, like.real.dtype))
            for key, shape in zip(keys[1:], (grid.shape, like.shape), strict=True)
        )
        seen = self.scan.slack(keys[0], like) + _root(self._level - self.scan.bound()) * coarse
        lost = _root(grid.response.max() ** 2 - grid.response**2) * fine
        lost = grid.phase.conj() * jnp.fft.ifftn(lost, axes=self.axes, norm="ortho")
        return grid.fine(seen) + jnp.sqrt(self._level) * lost


def _root(difference: Array) -> jax.Array:
    return jnp.sqrt(jnp.maximum(difference, 0))  # rounding may take it below
