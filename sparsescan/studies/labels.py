"""Names for the models of a comparison or a study."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import TypeAlias

import numpy as np

from sparsescan.errors import InputError
from sparsescan.inference.engines.registry import NAMED_MODELS, ModelLike, resolve_model
from sparsescan.models.base import Model
from sparsescan.models.hyperparameters import describe_distribution, is_inferred

Models: TypeAlias = Iterable[ModelLike] | Mapping[str, ModelLike]


def labelled_models(models: Models) -> dict[str, Model]:
    """A mapping's own keys; otherwise each name, with its arguments where names would clash."""
    if isinstance(models, str | Model) or callable(models):
        raise InputError("models must be a list of names or model objects, not a single one")
    if isinstance(models, Mapping):
        return {str(label): resolve_model(model) for label, model in models.items()}
    resolved = [resolve_model(model) for model in models]
    counts = Counter(model.name for model in resolved)
    labels = [
        model.name if counts[model.name] == 1 else _with_arguments(model) for model in resolved
    ]
    for label, count in Counter(labels).items():
        if count > 1:
            raise InputError(f"the model '{label}' is listed {count} times")
    return dict(zip(labels, resolved, strict=True))


def _with_arguments(model: Model) -> str:
    default, changed = NAMED_MODELS.get(model.name), []
    for field in fields(model):
        value = getattr(model, field.name)
        if is_inferred(value):
            changed.append(f"{field.name}={describe_distribution(value)}")
        elif default is not None and value != getattr(default, field.name):
            changed.append(f"{field.name}={np.shape(value) or value}")
    return f"{model.name}({', '.join(changed)})" if changed else model.name
