"""What a model's inference code offers to the pipeline: a point estimate, and a plan to sample."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from sparsescan.errors import InputError
from sparsescan.inference.base import Plan, Settings, Values
from sparsescan.inference.chain import Chain
from sparsescan.models.base import BoundModel, Model
from sparsescan.models.hyperparameters import is_inferred
from sparsescan.scans.base import Scan

_GAUSSIAN_DRAW_PIXELS = 2**19


@dataclass(frozen=True)
class Estimate:
    """A point estimate, in the model's units.

    Attributes:
        converged: Whether the optimiser and every solve met their tolerances.
        trace: Figures for each iteration, such as "change" and "objective".
        parameters: The values learned, at which `image` is the mode.
        draws: Where the image is Gaussian given `parameters`: draws from it, (draw, row, column).
        sd: Where that Gaussian's standard deviation is known exactly.
        is_mean: Whether `image` is the posterior mean too.
        maps: Further maps and curves; one named `x_sd` is the uncertainty of `x`.
    """

    image: np.ndarray
    converged: bool = True
    trace: Mapping[str, np.ndarray] = field(default_factory=dict)
    parameters: Values = field(default_factory=dict)
    draws: np.ndarray | None = None
    sd: np.ndarray | None = None
    maps: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()
    is_mean: bool = False


class Engine(ABC):
    """The inference for one family of models, set up for one scan."""

    #: The names that `fit(kernel=...)` accepts.
    kernels: ClassVar[tuple[str, ...]] = ("nuts",)
    #: Whether JAX may use float64 during the fit.
    double_precision: ClassVar[bool] = True

    def __init__(self, model: Model, scan: Scan, settings: Settings, bound: BoundModel) -> None:
        if settings.kernel not in (None, *self.kernels):
            raise InputError(
                f"the model '{model.name}' has no kernel {settings.kernel!r}; choose from "
                f"{', '.join(self.kernels)}"
            )
        self.model: Any = model
        self.scan: Any = scan
        self.settings = settings
        self.bound = bound
        self.density: Any = bound.model

    @abstractmethod
    def optimise(self) -> Estimate:
        """The answer to `method="map"`."""

    @abstractmethod
    def plan(self) -> Plan:
        """How to sample for `method="mcmc"`."""

    @abstractmethod
    def mode(self, means: Values, chains: list[Chain]) -> Estimate:
        """The mode of the image at `means`: every hyperparameter's fixed value or mean."""

    @property
    def num_gaussian_draws(self) -> int:
        """How many draws a MAP fit makes for its intervals: 19 is the fewest that give 90%."""
        affordable = _GAUSSIAN_DRAW_PIXELS // np.prod(self.scan.image_shape)
        return self.settings.num_samples or int(np.clip(affordable, 19, 199))

    def draw_key(self, index: int) -> np.ndarray:
        return np.random.default_rng([self.settings.seed, index]).integers(
            2**32, size=2, dtype=np.uint32
        )

    def in_input_units(self, image: np.ndarray) -> np.ndarray:
        """The model's image as the user sees it."""
        return (image * self.bound.live + self.bound.offset) * np.float64(self.bound.scale)

    def unit(self, name: str) -> float:
        """What a value in the model's units is multiplied by, to give the input's units."""
        return self.bound.units.get(name, 1.0)

    def fixed(self) -> Values:
        """The hyperparameters that are not inferred, in the model's units."""
        settings = self.density.settings
        return {name: np.asarray(v, float) for name, v in settings.items() if not is_inferred(v)}

    def describe(self) -> list[str]:
        return self.model.describe(self.bound)
