"""A scan as a model sees it."""

from dataclasses import replace
from typing import Self

import numpy as np

from sparsescan._pytree import Array, pytree, static
from sparsescan.operators.site import SiteOperator
from sparsescan.operators.subpixels import Subpixels


@pytree
class Problem:
    """data = operator.forward(image) + white noise, in units that make the image about one.

    A model's site "image" is real, and has `shape`: a complex image has a first axis of two parts.
    An MRI scan's smooth phase is part of the operator, so that the second part is small.
    A series has (part, frame, row, column), with one part if its images are real.

    Attributes:
        operator: Has `forward`, `adjoint` and `normal`, and composes with `@`.
        data: Zero, like `operator.forward`, where nothing was measured.
        noise_variance: The scan's estimate, for each real component of a measurement.
        scale: The unit of the image and the data.
        shape: Of the site "image".
    """

    operator: SiteOperator
    data: Array
    noise_variance: Array
    scale: Array
    shape: tuple[int, ...] = static()
    _phase: Array = None
    _offset: Array = 0.0
    _live: Array = True
    #: Leads from the site to the image, phase and all, if the site's grid is the finer.
    _subpixels: Subpixels | None = None
    _is_turned: bool = static(default=False)
    #: Whether there are so many measurements that they alone can tell the noise variance.
    _tells_noise: bool = static(default=False)
    _notes: tuple[str, ...] = static(default=())

    def to_image(self, site: Array) -> Array:
        """The image in the input's units, orientation and phase. Leading axes are kept."""
        return (self._unscaled(site) * self._live + self._offset) * self.scale

    @property
    def _num_parts(self) -> int:
        return 1 if len(self.shape) == 2 else self.shape[0]

    def _unscaled(self, site: Array) -> Array:
        image = site
        if len(self.shape) > 2:
            rest = [slice(None)] * (len(self.shape) - 1)
            image = site[..., 0, *rest]
            image = image + 1j * site[..., 1, *rest] if self._num_parts == 2 else image
        if self._subpixels:
            return self._subpixels.coarse(image)
        image = image.swapaxes(-1, -2) if self._is_turned else image
        return image if self._phase is None else image * self._phase

    def _to_site(self, image: np.ndarray) -> np.ndarray:
        image = image / self.scale - self._offset
        if self._subpixels:
            image = self._subpixels.interpolated(image)
        elif self._phase is not None:
            image = image * self._phase.conj()
        image = image.swapaxes(-1, -2) if self._is_turned else image
        return np.stack([image.real, image.imag][: self._num_parts]).reshape(self.shape)

    def _turned(self) -> Self:
        """With the image's axes exchanged, if that makes the operator quicker."""
        if self._subpixels or not self.operator.prefers_turned:
            return self
        operator, shape = self.operator.turned(), (*self.shape[:-2], *self.shape[:-3:-1])
        data = self.data.swapaxes(-1, -2)
        return replace(self, operator=operator, data=data, shape=shape, _is_turned=True)
