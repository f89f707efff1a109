"""What every model offers to the samplers, and how hyperparameters are declared."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from sparsescan.errors import InputError
from sparsescan.models.distributions.rescaled import Rescaled
from sparsescan.scans.base import Scan

Hyperparameter: TypeAlias = float | dist.Distribution | None
"""A number fixes the value, a numpyro distribution is its prior, and None takes the default."""

Setting: TypeAlias = Any
"""A hyperparameter in a model's own units: a number, or a numpyro distribution."""

Density = TypeVar("Density")


@dataclass(frozen=True)
class BoundModel(Generic[Density]):
    """A model joined to one scan.

    Attributes:
        model: The numpyro model. It takes no arguments, and is a pytree of the scan's arrays.
        scale: The model's unit: its image times `scale` is in the input's units.
        notes: What was estimated, assumed or approximated on the way.
        offset: What is added to the model's image before that, in the model's units.
        live: The pixels of the model's image that count. The others are known to be zero.
    """

    model: Density
    scale: float
    notes: tuple[str, ...] = ()
    offset: np.ndarray | float = 0.0
    live: np.ndarray | bool = True


@dataclass(frozen=True)
class Model(ABC):
    """A prior and likelihood, with the user's choices as dataclass fields."""

    scan_types: ClassVar[tuple[type[Scan], ...]]
    #: The power of the data's unit that each hyperparameter carries: 2 for a variance.
    unit_powers: ClassVar[Mapping[str, int]] = {}
    #: The hyperparameters that need not be positive. The model checks those itself.
    signed: ClassVar[tuple[str, ...]] = ()
    #: Titles of the maps and curves that the model adds to a result.
    map_titles: ClassVar[Mapping[str, str]] = {}
    #: Those of the maps whose axes are centred frequencies. The others' are the image's.
    spectral_maps: ClassVar[tuple[str, ...]] = ()
    #: False where the measurements are taken as exact, so that the image includes the noise.
    has_noise_likelihood: ClassVar[bool] = True

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def equations(self) -> tuple[str, ...]:
        """The likelihood and the priors, a line each, for the report."""

    @abstractmethod
    def _bind(self, scan: Any) -> BoundModel: ...

    def bind(self, scan: Scan) -> BoundModel:
        """The numpyro model of this scan, with the data scaled to about one."""
        self.check_scan(scan)
        return self._bind(scan.calibrated())

    def check_scan(self, scan: Scan) -> None:
        if not isinstance(scan, self.scan_types):
            kinds = " or ".join(kind.__name__ for kind in self.scan_types)
            raise InputError(
                f"the model '{self.name}' fits {kinds} scans, not {type(scan).__name__}"
            )

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.name in self.unit_powers and field.name not in self.signed:
                _check_positive(field.name, getattr(self, field.name))

    def settings_of(self, density: Any) -> dict[str, Setting]:
        """The hyperparameters of this model's bound density, in the model's units."""
        settings = {name: getattr(density, name, None) for name in self.unit_powers}
        return {name: setting for name, setting in settings.items() if setting is not None}

    def _setting(self, name: str, scale: float, default: Setting) -> Setting:
        """The user's choice for a hyperparameter, in the model's units, or else `default`."""
        choice = getattr(self, name)
        unit = scale ** self.unit_powers[name]
        if choice is None:
            return default
        if not is_inferred(choice):
            return np.float64(choice / unit)
        return Rescaled(choice, 1 / unit)

    def _describe(self, name: str, symbol: str, default: str) -> str:
        """One line of `equations` for a hyperparameter."""
        choice = getattr(self, name)
        if choice is None:
            return f"{symbol} {default}"
        if not is_inferred(choice):
            return f"{symbol} = {choice:.4g}, given"
        return f"{symbol} ~ {describe_distribution(choice)}"


def is_inferred(setting: Setting) -> bool:
    return isinstance(setting, dist.Distribution)


def hyperparameter(name: str, setting: Setting) -> jax.Array:
    """Inside a numpyro model: a sample site if the value has a prior, else the value."""
    return numpyro.sample(name, setting) if is_inferred(setting) else jnp.asarray(setting)


def log_prior_of_logs(settings: Iterable[Setting], logs: jax.Array) -> jax.Array:
    """The priors' density in the logarithms of these hyperparameters. Fixed ones add nothing."""
    total = jnp.zeros(())
    for place, prior in enumerate(settings):
        if is_inferred(prior):
            value = jnp.exp(logs[place])
            total += jnp.where(prior.support(value), prior.log_prob(value) + logs[place], -jnp.inf)
    return total


def inside_support(setting: Setting, value: float, rng: np.random.Generator) -> float:
    """A start for a hyperparameter: `value`, unless it is fixed or its prior rules it out."""
    if not is_inferred(setting):
        return float(setting)
    if setting.support(value):
        return float(value)
    return float(setting.sample(jax.random.PRNGKey(rng.integers(2**31))))


def describe_distribution(prior: dist.Distribution) -> str:
    if hasattr(prior, "base_dist") and not prior.arg_constraints:
        return f"{type(prior).__name__} of {describe_distribution(prior.base_dist)}"
    values = (
        f"{name}={float(getattr(prior, name)):.4g}"
        for name in prior.arg_constraints
        if np.ndim(getattr(prior, name, ())) == 0
    )
    return f"{type(prior).__name__}({', '.join(values)})"


def check_number(name: str, value: object, low: float = -np.inf, high: float = np.inf) -> None:
    """Refuse anything but a finite number from `low` to `high`."""
    if not _is_number(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if np.asarray(value) < low:
        bound = "not be negative" if low == 0 else f"be at least {low:g}"
        raise InputError(f"{name} must {bound}, but is {value}")
    if np.asarray(value) > high:
        raise InputError(f"{name} must be at most {high:g}, but is {value}")


def _is_number(value: object) -> bool:
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))


def _check_positive(name: str, choice: Any) -> None:
    if choice is None:
        return
    if is_inferred(choice):
        if choice.shape() != ():
            raise InputError(f"the prior of {name} must be scalar, not of shape {choice.shape()}")
        if choice.support.is_discrete or getattr(choice.support, "lower_bound", -1) < 0:
            raise InputError(
                f"the prior of {name} must be continuous and on positive values only, and "
                f"{type(choice).__name__} is not"
            )
    elif not _is_number(choice) or choice <= 0:
        raise InputError(
            f"{name} must be a positive number or a numpyro distribution, not {choice!r}"
        )
