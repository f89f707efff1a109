"""A numpyro model of the user's own."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from sparsescan._pytree import Array, pytree, static
from sparsescan.errors import InputError
from sparsescan.models.base import BoundModel, Density, Model
from sparsescan.models.digests import digest
from sparsescan.operators.base import Operator


@pytree
class CustomDensity(Density):
    operator: Operator
    data: Array
    function: Callable = static()
    digest: str = static()

    def __call__(self) -> None:
        self.function(self.operator, self.data)

    def prior_draw(self) -> dict[str, Array]:
        raise InputError(
            "a Custom model has no proper prior that can be simulated from; write it as a function "
            "of the scan's problem"
        )


@dataclass(frozen=True)
class Custom(Model):
    """Any numpyro model of a scan, fitted, diagnosed and reported like the built-in ones.

    Args:
        function: The numpyro model, called as `function(operator, data)`. `data` is the scan's,
            divided by `scan.rms`, and `operator.forward(image)` predicts it. The model needs a
            site "image". If it has a site "noise_variance", predictive intervals include noise.
            Those two are converted to the input's units, and other sites are left as they are.
        kernel: Makes the numpyro kernel from the model. Left out: NUTS.
        label: The model's name in tables and reports.
        description: Lines for the report.
    """

    function: Callable
    _: KW_ONLY
    kernel: Callable | None = None
    label: str = "custom"
    description: tuple[str, ...] = ()

    map_titles: ClassVar = {"inclusion_probability": "Inclusion probability"}
    spectral_maps = tuple(map_titles)

    def __post_init__(self) -> None:
        for name, value in (("function", self.function), ("kernel", self.kernel or print)):
            if not callable(value):
                raise InputError(f"{name} must be a function, not {value!r}")

    @property
    def name(self) -> str:
        return self.label

    def describe(self, bound: BoundModel) -> list[str]:
        lines = [self.description] if isinstance(self.description, str) else list(self.description)
        return lines or ["A numpyro model supplied by the user."]

    def _bind(self, scan: Any) -> BoundModel[CustomDensity]:
        return BoundModel(
            CustomDensity(
                scan.operator(), scan.data / scan.rms, self.function, digest(self.function)
            ),
            scan.rms,
        )
