"""The named models, and the engine that fits each."""

from sparsescan.errors import InputError
from sparsescan.inference.base import Engine
from sparsescan.inference.lorentzian import LorentzianEngine
from sparsescan.inference.lorentzian_columns import ColumnsEngine
from sparsescan.inference.roughness import RoughnessEngine
from sparsescan.models import Lorentzian, LorentzianColumns, Roughness
from sparsescan.models.base import Model

_REGISTRY: list[tuple[Model, type[Engine]]] = [
    (Lorentzian(), LorentzianEngine),
    (LorentzianColumns(), ColumnsEngine),
    (Roughness(), RoughnessEngine),
]

NAMED_MODELS = {model.name: model for model, _ in _REGISTRY}


def resolve_model(model: object) -> Model:
    if isinstance(model, Model):
        return model
    if isinstance(model, str) and model in NAMED_MODELS:
        return NAMED_MODELS[model]
    raise InputError(
        f"unknown model {model!r}; give an object from sparsescan.models, or one of "
        f"{', '.join(NAMED_MODELS)}"
    )


def engine_for(model: Model) -> type[Engine]:
    return next(engine for known, engine in _REGISTRY if isinstance(model, type(known)))
