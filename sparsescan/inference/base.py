"""The contract between a model's inference code and the chain runner."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from sparsescan._compiling import traced_alone
from sparsescan.errors import InputError, fraction, whole_number

Values = dict[str, Any]

_IMAGE_MEMORY = 256 * 2**20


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
    image_memory: int | None = None

    def __post_init__(self) -> None:
        if self.method not in ("mcmc", "map"):
            raise InputError(f"method must be 'mcmc' or 'map', not {self.method!r}")
        required = {"num_chains": 1, "seed": 0}
        optional = {"num_warmup": 0, "num_samples": 1, "max_iterations": 1, "image_memory": 1}
        for name, minimum in (required | optional).items():
            if name in required or getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), minimum))
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", fraction("tolerance", self.tolerance))

    @property
    def memory(self) -> int:
        return self.image_memory or _IMAGE_MEMORY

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

    Its methods are traced with `data` as an argument and the sampler as a constant, so that a
    second scan of the same shape compiles nothing. Values are in the model's units.
    """

    @property
    def compiler_options(self) -> tuple[tuple[str, Any], ...]:
        """XLA's options that suit the step."""
        return ()

    @abstractmethod
    def kernel(self, data: Any) -> MCMCKernel: ...

    def first(self, rng_key: jax.Array, start: Any, data: Any) -> Any:
        """The kernel's `init_params`, from what the plan's `start` gave."""
        return start

    @abstractmethod
    def record(self, state: Any, data: Any) -> Record: ...

    @abstractmethod
    def image(self, rng_key: jax.Array, state: Any, data: Any) -> ImageDraw: ...

    def compiled_image(self, rng_key: Any, index: int, state: Any, data: Any) -> ImageDraw:
        """The image of the draw with this `index`, from outside any compiled code."""
        return _image(self, rng_key, index, state, data)


@partial(jax.jit, static_argnums=0)
@traced_alone
def _image(sampler: Sampler, rng_key: jax.Array, index: int, state: Any, data: Any) -> ImageDraw:
    return sampler.image(jax.random.fold_in(rng_key, index), state, data)


@dataclass(frozen=True)
class Plan:
    """All that the runner needs to sample one posterior.

    Attributes:
        start: Gives a chain's own starting values from its index and its generator.
        kernel: The kernel's name, as `fit` accepts it.
        image_every: Draw the image at every this many steps, where that is the dearer part.
        least_warmup: The steps that the kernel needs to tune itself.
        fixed_warmup: The default warm-up of a kernel that must know it beforehand.
        prepare: Compiles what will be needed after the run.
        is_single: Whether the chains run in single precision, whatever the engine's is.
    """

    sampler: Sampler
    data: Any
    start: Callable[[int, np.random.Generator], Any]
    kernel: str
    image_every: int = 1
    least_warmup: int = 24
    fixed_warmup: int | None = None
    notes: tuple[str, ...] = ()
    prepare: Callable[[], object] = bool
    is_single: bool = False
