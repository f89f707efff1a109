"""What every model offers to the samplers."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers

from sparsescan._compiling import traced_alone
from sparsescan._pytree import Array, pytree
from sparsescan.errors import InputError, whole_number
from sparsescan.models.distributions.rescaled import Rescaled
from sparsescan.models.hyperparameters import Setting, check_positive, describe, is_inferred
from sparsescan.models.settings import OrderedSettings
from sparsescan.scans.base import Scan
from sparsescan.scans.series import Series, first_frame


class _AllDeclaredError(Exception):
    """A model's hyperparameters come first, so the rest of it need not run."""


@pytree
class Density:
    """A numpyro model of one scan. It takes no arguments, and is a pytree of the scan's arrays.

    `settings` has each hyperparameter's value or prior, in the model's units: the user's choice,
    or else the default in the model's body.
    """

    settings: dict[str, Setting] = field(default_factory=OrderedSettings, kw_only=True)

    def __call__(self) -> None:
        raise NotImplementedError

    def hyperparameter(self, name: str, default: Setting, shape: tuple[int, ...] = ()) -> jax.Array:
        """A sample site if the hyperparameter has a prior, and otherwise its value."""
        setting: Setting = self.settings.setdefault(name, default)
        if not is_inferred(setting):
            return jnp.broadcast_to(setting, shape)
        return numpyro.sample(name, setting.expand(shape) if shape else setting)

    @traced_alone
    def declare(self) -> None:
        """Run the body as far as its hyperparameters go, which puts its defaults in `settings`."""

        def stand_in(site: dict) -> np.ndarray:
            if site["name"] not in self.settings:
                raise _AllDeclaredError
            return np.full(site["fn"].shape(), 0.5)

        with contextlib.suppress(_AllDeclaredError), handlers.block():
            handlers.substitute(self, substitute_fn=stand_in)()

    def joint(self, observed: bool = True) -> None:
        """The model with a site "image" in it, where calling it integrates that out."""
        self()

    def prior_draw(self) -> dict[str, Array]:
        """Under `handlers.seed`: every site's value, with "image" laid out like the scan's."""
        sites = handlers.trace(self.joint).get_trace()
        return self.settings | {name: site["value"] for name, site in sites.items()}

    def observing(self, data: np.ndarray) -> Self:
        """The same model of other data, which are shaped like `Scan.white_data`."""
        return replace(self, data=data)  # type: ignore[call-arg]


AnyDensity = TypeVar("AnyDensity", bound=Density)


@dataclass(frozen=True)
class BoundModel(Generic[AnyDensity]):
    """A model joined to one scan.

    Attributes:
        model: The numpyro model.
        scale: The model's unit: its image times `scale` is in the input's units.
        notes: What was estimated, assumed or approximated on the way.
        offset: What is added to the model's image before that, in the model's units.
        live: The pixels of the model's image that count. The others are known to be zero.
        units: What each hyperparameter is multiplied by, to give the input's units.
    """

    model: AnyDensity
    scale: float
    notes: tuple[str, ...] = ()
    offset: np.ndarray | float = 0.0
    live: np.ndarray | bool = True
    units: Mapping[str, float] = field(default_factory=dict)


@jax.jit
@traced_alone
def _prior_draw(rng_key: jax.Array, density: Density) -> dict[str, Array]:
    return handlers.seed(density.prior_draw, rng_key)()


@dataclass(frozen=True)
class Model(ABC):
    """A prior and likelihood, with the user's choices as dataclass fields."""

    scan_types: ClassVar[tuple[type[Scan], ...]] = (Scan,)
    #: The hierarchy below the hyperparameters, a line each, for the report.
    equations: ClassVar[tuple[str, ...]] = ()
    #: Titles of the maps and curves that the model adds to a result.
    map_titles: ClassVar[Mapping[str, str]] = {}
    #: Those of the maps whose axes are centred frequencies. The others' are the image's.
    spectral_maps: ClassVar[tuple[str, ...]] = ()
    #: False where the measurements are taken as exact, so that the image includes the noise.
    has_noise_likelihood: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return type(self).__name__

    @abstractmethod
    def _bind(self, scan: Any) -> BoundModel: ...

    @property
    def _declared(self) -> dict[str, Mapping[str, Any]]:
        return {one.name: one.metadata for one in fields(self) if "power" in one.metadata}

    def __post_init__(self) -> None:
        for name, declaration in self._declared.items():
            if not declaration["signed"]:
                check_positive(name, getattr(self, name))

    def _is_joint(self, series: Series) -> bool:
        """Whether the model ties this series' frames together. If not, each is fitted alone."""
        return False

    def check_scan(self, scan: Scan) -> None:
        if not isinstance(scan := first_frame(scan), self.scan_types):
            kinds = " or ".join(kind.__name__ for kind in self.scan_types)
            raise InputError(
                f"the model '{self.name}' fits {kinds} scans, not {type(scan).__name__}"
            )

    def bind(self, scan: Scan) -> BoundModel:
        """The numpyro model of this scan, with the data scaled to about one."""
        self.check_scan(scan)
        if isinstance(scan, Series) and not self._is_joint(scan):
            raise InputError(f"'{self.name}' has no joint form for a series; use one of its frames")
        bound = self._bind(scan.calibrated())
        units = {name: bound.scale ** one["power"] for name, one in self._declared.items()}
        units = {"noise_variance": bound.scale**2} | units | dict(bound.units)
        for name in self._declared:
            if is_inferred(choice := getattr(self, name)):
                bound.model.settings[name] = Rescaled(choice, 1 / units[name])
            elif choice is not None:
                bound.model.settings[name] = np.float64(choice / units[name])
        with jax.enable_x64(True):
            bound.model.declare()
        bound.model.settings.update(jax.device_get(bound.model.settings))
        return replace(bound, units=units)

    def describe(self, bound: BoundModel) -> list[str]:
        """The hierarchy for the report. The hyperpriors are those that the model samples."""
        lines = list(self.equations)
        for name, setting in bound.model.settings.items():
            declaration, choice = self._declared[name], getattr(self, name)
            unit = ("", " / m", " / m²")[declaration["power"]]
            text = (
                f"{unit} {describe(setting)}" if choice is None else f" {describe(choice)}, given"
            )
            lines.append(declaration["symbol"] + text)
        return [*lines, f"m = {bound.scale:.4g} is the model's unit, read off the data"]

    def simulate(self, scan: Scan, seed: int = 0) -> tuple[Scan, np.ndarray]:
        """A scan drawn from the prior and sampled like this one, and the image behind it.

        `scan` also gives the scale of any default prior, and the phase map and coils. Where a prior
        is flat in the image's mean, that is zero. An `Ising` support, and a `FilterField` image
        that is not Gaussian, are drawn by MCMC.
        """
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        simulated, truth = self._simulate(self.bind(scan), scan.calibrated(), rng)
        return simulated, truth["image"]

    def _simulate(
        self, bound: BoundModel, scan: Scan, rng: np.random.Generator
    ) -> tuple[Scan, dict[str, np.ndarray]]:
        """A scan, and every site's value in the input's units."""
        with jax.enable_x64(True):
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            sites = jax.device_get(_prior_draw(key, bound.model))
        truth = {name: value * bound.units.get(name, 1) for name, value in sites.items()}
        truth["image"] = sites["image"] * bound.live * bound.scale
        truth["noise_variance"] *= self.has_noise_likelihood
        data = scan.measure(truth["image"])
        if self.has_noise_likelihood:
            data = data + scan.draw_measurement_noise(rng, truth["noise_variance"])
        return scan._changed(data=data, truth=truth["image"]), truth
