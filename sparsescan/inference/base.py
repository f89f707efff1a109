"""The contract between a model's inference code and the chain runner."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from sparsescan.errors import InputError, fraction, whole_number
from sparsescan.models.base import Model, is_inferred
from sparsescan.scans.base import Scan

if TYPE_CHECKING:
    from sparsescan.inference.chain import Chain

Values = dict[str, Any]

IMAGE_MEMORY = 256 * 2**20
_GAUSSIAN_DRAW_PIXELS = 2**19


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit`, checked. None leaves a choice to the model's engine."""

    method: str = "mcmc"
    num_chains: int = 4
    num_warmup: int | None = None
    num_samples: int | None = None
    seed: int = 0
    kernel: str | None = None
    max_iterations: int | None = None
    tolerance: float | None = None
    image_memory: int = IMAGE_MEMORY

    def __post_init__(self) -> None:
        if self.method not in ("mcmc", "map"):
            raise InputError(f"method must be 'mcmc' or 'map', not {self.method!r}")
        required = {"num_chains": 1, "seed": 0, "image_memory": 1}
        optional = {"num_warmup": 0, "num_samples": 1, "max_iterations": 1}
        for name, minimum in (required | optional).items():
            if name in required or getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), minimum))
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", fraction("tolerance", self.tolerance))

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        """From keywords that a caller passes on, with a clear error for an unknown one."""
        known = [item.name for item in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise InputError(f"fit has no option '{unknown[0]}'; it has {', '.join(known)}")
        return cls(**options)


class Record(NamedTuple):
    """What is kept of every draw: hyperparameters, and sampler statistics under ArviZ's names.

    `stats` has "lp", the log density, and "solve_failed" if a step can stop short.
    """

    parameters: Values
    stats: Values


class ImageDraw(NamedTuple):
    """One draw of the image, with what goes into running moments beside it.

    `mean`, the image's mean given the rest of the draw, gives a less noisy MMSE image.
    """

    image: jax.Array
    maps: Mapping[str, jax.Array] = {}
    mean: jax.Array | None = None
    solved: jax.Array | bool = True


@dataclass(frozen=True)
class Sampler(ABC):
    """How to run a numpyro kernel on `data`, a pytree.

    Every method is traced with `data` as an argument and the sampler as a constant, so that a
    second scan of the same shape compiles nothing. Values are in the model's units.
    """

    @abstractmethod
    def kernel(self, data: Any) -> MCMCKernel: ...

    @abstractmethod
    def record(self, state: Any, data: Any) -> Record: ...

    @abstractmethod
    def image(self, rng_key: jax.Array, state: Any, data: Any) -> ImageDraw: ...


@dataclass(frozen=True)
class Plan:
    """All that the runner needs to sample one posterior.

    Attributes:
        start: Gives a chain's own starting values from its index and its generator.
        kernel: The kernel's name, as `fit` accepts it.
        num_warmup: The default, as is `num_samples`.
        image_every: Draw the image at every this many steps, where that is the dearer part.
    """

    sampler: Sampler
    data: Any
    start: Callable[[int, np.random.Generator], Any]
    kernel: str
    num_warmup: int
    num_samples: int
    image_every: int = 1
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Estimate:
    """A point estimate, in the model's units.

    Attributes:
        converged: Whether the optimiser and every solve met their tolerances.
        trace: Figures for each iteration, such as "change" and "objective".
        parameters: The values learned, at which `image` is the mode.
        draws: Where the image is Gaussian given `parameters`: draws from it, (draw, row, column).
        sd: Where that Gaussian's standard deviation is known exactly.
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


class Engine(ABC):
    """The inference for one family of models, set up for one scan."""

    #: The names that `fit(kernel=...)` accepts.
    kernels: ClassVar[tuple[str, ...]] = ("nuts",)
    #: Whether JAX runs in float64 for the whole fit. FFT loops are quicker without.
    double_precision: ClassVar[bool] = False

    def __init__(self, model: Model, scan: Scan, settings: Settings) -> None:
        if settings.kernel not in (None, *self.kernels):
            raise InputError(
                f"the model '{model.name}' has no kernel {settings.kernel!r}; choose from "
                f"{', '.join(self.kernels)}"
            )
        self.model: Any = model
        self.scan: Any = scan
        self.settings = settings
        self.bound = model.bind(scan)
        self.density = self.bound.model

    @abstractmethod
    def optimise(self) -> Estimate:
        """The answer to `method="map"`."""

    @abstractmethod
    def plan(self) -> Plan:
        """How to sample for `method="mcmc"`."""

    @abstractmethod
    def mode(self, means: Values, chains: list["Chain"]) -> Estimate:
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
        return (image + self.bound.offset) * np.float64(self.bound.scale)

    def unit(self, name: str) -> float:
        """What a value in the model's units is multiplied by, to give the input's units."""
        return self.bound.scale ** self.model.unit_powers.get(name, 0)

    def fixed(self) -> Values:
        """The hyperparameters that are not inferred, in the model's units."""
        settings = self.model.settings_of(self.density)
        return {name: np.asarray(v, float) for name, v in settings.items() if not is_inferred(v)}
