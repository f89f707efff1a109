"""What every baseline returns."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Reconstruction:
    """An `image` in the input's units, whether its solver `converged`, and its `iterations`."""

    image: np.ndarray = field(repr=False)
    converged: bool
    iterations: int
