"""The named models, and the engine that fits each."""

from collections.abc import Callable
from typing import TypeAlias

from sparsescan import models
from sparsescan.errors import InputError
from sparsescan.inference.engines.base import Engine
from sparsescan.inference.engines.bernoulli_gaussian import BernoulliGaussianEngine
from sparsescan.inference.engines.custom import CustomEngine
from sparsescan.inference.engines.functions import FunctionEngine
from sparsescan.inference.engines.lorentzian_columns import ColumnsEngine
from sparsescan.inference.engines.roughness import RoughnessEngine
from sparsescan.inference.engines.sparse_bayes import SparseBayesEngine
from sparsescan.inference.engines.speckle import SpeckleEngine
from sparsescan.models.base import BoundModel, Model
from sparsescan.models.bernoulli_gaussian import BernoulliGaussianDensity
from sparsescan.models.functions import Function, ProblemDensity
from sparsescan.models.lorentzian_columns import ColumnsDensity
from sparsescan.models.sparse_bayes import SparseBayesDensity
from sparsescan.models.speckle import SpeckleDensity

#: A name, an object from `sparsescan.models`, or a numpyro function of a scan's problem.
ModelLike: TypeAlias = str | Model | Callable

NAMED_MODELS = {
    model.name: model
    for model in (
        models.Lorentzian(),
        models.Lorentzian(filters=models.filters.dct(3)),
        models.TotalVariation(),
        models.Wavelet(),
        models.LorentzianColumns(),
        models.BernoulliGaussian(),
        models.BernoulliGaussian(coupling=0),
        models.SparseBayes(),
        models.SparseBayes(correlation=0),
        models.Speckle(),
        models.Roughness(),
    )
}

_ENGINES: dict[type, type[Engine]] = {
    ProblemDensity: FunctionEngine,
    ColumnsDensity: ColumnsEngine,
    BernoulliGaussianDensity: BernoulliGaussianEngine,
    SparseBayesDensity: SparseBayesEngine,
    SpeckleDensity: SpeckleEngine,
}


def resolve_model(model: object) -> Model:
    if isinstance(model, Model):
        return model
    if isinstance(model, str) and model in NAMED_MODELS:
        return NAMED_MODELS[model]
    if callable(model) and not isinstance(model, type):
        return Function(model)
    raise InputError(
        f"unknown model {model!r}; give a function of the scan's problem, an object from "
        f"sparsescan.models, or one of {', '.join(NAMED_MODELS)}"
    )


def engine_for(model: Model, bound: BoundModel) -> type[Engine]:
    """By the density itself, so that a subclass with another one never gets its parent's engine."""
    engine = _ENGINES.get(type(bound.model), CustomEngine)
    is_roughness = getattr(type(model), "_hierarchy", None) is models.Roughness._hierarchy
    return RoughnessEngine if is_roughness and engine is FunctionEngine else engine
