"""Models that are a function of a scan's `Problem`: the user's own, and most built-in ones."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from numpyro import handlers

from sparsescan._pytree import Array, pytree, static
from sparsescan.errors import InputError
from sparsescan.models.base import BoundModel, Density, Model
from sparsescan.models.digests import digest
from sparsescan.models.distributions.measurements import Measurements
from sparsescan.models.hyperparameters import Setting
from sparsescan.scans.base import Scan
from sparsescan.scans.problem import Problem
from sparsescan.scans.series import Series, first_frame

#: Gives a hyperparameter's value from its name and its default; see `Density.hyperparameter`.
Declare = Callable[[str, Setting], jax.Array]


@pytree
class ProblemDensity(Density):
    problem: Problem
    source: "ProblemModel" = static()
    digest: str = static(default="")

    def __call__(self) -> None:
        self.source._hierarchy(self.problem, self.hyperparameter)

    def noise_variance(self, sites: dict[str, Any]) -> Array:
        """From a trace: that of its `Measurements`, or else its own site's or the scan's."""
        for site in sites.values():
            if isinstance(site.get("fn"), Measurements):
                return site["fn"].noise_variance
        return sites.get("noise_variance", {"value": self.problem.noise_variance})["value"]

    def prior_draw(self) -> dict[str, Array]:
        try:
            sites = handlers.trace(self).get_trace()
        except NotImplementedError as error:
            raise InputError("the model has no proper prior to simulate from") from error
        seen, image = [s["fn"] for s in sites.values() if s.get("is_observed")], sites["image"]
        if not (
            len(seen) == 1
            and isinstance(seen[0], Measurements)
            and seen[0].operator is self.problem.operator
            and seen[0].image is image["value"]
        ):
            raise InputError(
                "to be simulated, a model must observe Measurements(problem.operator, image, ...) "
                "and nothing else, with no factor"
            )
        return {name: site["value"] for name, site in sites.items() if site["type"] != "plate"} | {
            "image": self.problem._unscaled(image["value"]),
            "noise_variance": self.noise_variance(sites),
        }

    def observing(self, data: np.ndarray) -> Self:
        data = data.swapaxes(-1, -2) if self.problem._is_turned else data
        return replace(self, problem=replace(self.problem, data=data))


@dataclass(frozen=True)
class ProblemModel(Model):
    def _hierarchy(self, problem: Problem, hyperparameter: Declare) -> None:
        """The numpyro model."""
        raise NotImplementedError

    def _is_joint(self, series: Series) -> bool:
        return Scan in self.scan_types

    def _map_takes_means(self) -> bool:
        """Whether a MAP fit's hyperparameters must be a chain's means, and not a quick estimate."""
        return False

    def _problem(self, scan: Any) -> Problem:
        return scan.problem()

    def _bind(self, scan: Scan) -> BoundModel[ProblemDensity]:
        problem = self._problem(scan)
        scale = float(problem.scale)
        # What is part of the compiled code must not hold this scan's notes or the user's values.
        source = replace(self, **dict.fromkeys(self._declared))
        density = ProblemDensity(
            replace(problem, _notes=()), source, digest(getattr(self, "function", None))
        )
        # An IQ scan's noise variance is that of a sample, and not of each of its components.
        parts = (1 + np.iscomplexobj(scan.data)) / first_frame(scan)._noise_floor(1.0)
        units = {"noise_variance": scale**2 * round(float(parts))}
        return BoundModel(density, scale, problem._notes, problem._offset, problem._live, units)


@dataclass(frozen=True)
class Function(ProblemModel):
    """What `fit` makes of a plain function."""

    function: Callable[[Problem], None]

    def __post_init__(self) -> None:
        try:
            inspect.signature(self.function).bind(None)
        except TypeError as error:
            raise InputError(
                f"a model function takes one argument, the scan's problem ({error}); one that "
                "takes an operator and data goes in ss.models.Custom"
            ) from error

    @property
    def name(self) -> str:
        return getattr(getattr(self.function, "func", self.function), "__name__", "function")

    def _hierarchy(self, problem: Problem, hyperparameter: Declare) -> None:
        self.function(problem)
