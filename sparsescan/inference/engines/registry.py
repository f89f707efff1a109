"""The named models, and the engine that fits each."""

from sparsescan.errors import InputError
from sparsescan.inference.engines.base import Engine
from sparsescan.inference.engines.bernoulli_gaussian import BernoulliGaussianEngine
from sparsescan.inference.engines.custom import CustomEngine
from sparsescan.inference.engines.lorentzian import LorentzianEngine
from sparsescan.inference.engines.lorentzian_columns import ColumnsEngine
from sparsescan.inference.engines.roughness import RoughnessEngine
from sparsescan.inference.engines.sparse_bayes import SparseBayesEngine
from sparsescan.inference.engines.speckle import SpeckleEngine
from sparsescan.models import (
    BernoulliGaussian,
    Custom,
    Lorentzian,
    LorentzianColumns,
    Roughness,
    SparseBayes,
    Speckle,
)
from sparsescan.models.base import Model

_REGISTRY: list[tuple[Model, type[Engine]]] = [
    (Lorentzian(), LorentzianEngine),
    (LorentzianColumns(), ColumnsEngine),
    (BernoulliGaussian(), BernoulliGaussianEngine),
    (BernoulliGaussian(coupling=0), BernoulliGaussianEngine),
    (SparseBayes(), SparseBayesEngine),
    (SparseBayes(correlation=0), SparseBayesEngine),
    (Speckle(), SpeckleEngine),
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
    engines = {type(known): engine for known, engine in _REGISTRY} | {Custom: CustomEngine}
    return next(engine for kind, engine in engines.items() if isinstance(model, kind))
