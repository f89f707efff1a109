"""The penalised normal matrix where AᴴA is circulant, in closed form.

Penalising the two parts unequally ties each frequency k to −k, and to no other. So the matrix
is 2×2 blocks, which act on (X_k, conj X_−k). It works on NumPy and JAX arrays alike.
"""

from functools import lru_cache
from typing import NamedTuple

from sparsescan._pytree import Array
from sparsescan.linalg.fourier import difference_spectrum, mirrored

_bend = lru_cache(maxsize=4)(difference_spectrum)


class Circulant(NamedTuple):
    """Blocks [[own, coupling], [coupling, other]], with their determinants."""

    own: Array
    other: Array
    coupling: Array
    determinant: Array

    @classmethod
    def penalised(cls, spectrum: Array, weights: Array) -> "Circulant":
        """For AᴴA with eigenvalues `spectrum`, and the weights (β₁, β₂)."""
        bend, mirror = _bend(spectrum.shape[-2:]), mirrored(spectrum)
        real, imag = weights[0] * bend, weights[1] * bend
        shared = (real + imag) / 2
        # Olafsson's Δ, as a sum with nothing to cancel.
        determinant = spectrum * mirror + (spectrum + mirror) * shared + real * imag
        return cls(spectrum + shared, mirror + shared, (real - imag) / 2, determinant)

    def __call__(self, spectrum: Array) -> Array:
        return self.own * spectrum + self.coupling * mirrored(spectrum).conj()

    def inverse(self) -> "Circulant":
        """The pseudo-inverse: an unmeasured mean stays at zero."""
        known = self.determinant > 0
        scale = known / (self.determinant + ~known)
        return Circulant(self.other * scale, self.own * scale, -self.coupling * scale, scale)

    def root(self) -> "Circulant":
        """The symmetric square root, of a matrix that is not singular."""
        shift = self.determinant**0.5
        scale = (self.own + self.other + 2 * shift) ** -0.5
        return Circulant(
            (self.own + shift) * scale, (self.other + shift) * scale, self.coupling * scale, shift
        )
