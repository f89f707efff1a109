"""What every baseline returns."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Reconstruction:
    """An image in the input's units, and whether its solver met its tolerance."""

    image: np.ndarray = field(repr=False)
    converged: bool
    iterations: int
