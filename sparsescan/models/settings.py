"""A bound model's hyperparameters, as a pytree whose leaves come in one order in every process.

numpyro lists a distribution's arrays in a set's order, which each process draws anew. Priors are
arguments of the compiled code, so its key in JAX's cache would change from run to run.
"""

from collections.abc import Iterator
from typing import Any, Self

import jax
from numpyro.distributions import Distribution


@jax.tree_util.register_pytree_node_class
class OrderedSettings(dict):
    def tree_flatten(self) -> tuple[list, tuple]:
        leaves, layout = jax.tree.flatten(dict(self))
        names = list(_leaf_names(dict(self), ""))
        order = sorted(range(len(leaves)), key=names.__getitem__)
        return [leaves[place] for place in order], (layout, tuple(order))

    @classmethod
    def tree_unflatten(cls, known: tuple, leaves: Any) -> Self:
        layout, order = known
        placed = dict(zip(order, leaves, strict=True))
        return cls(jax.tree.unflatten(layout, [placed[place] for place in range(len(order))]))


def _leaf_names(tree: Any, prefix: str) -> Iterator[str]:
    for path, part in jax.tree.leaves_with_path(tree, lambda one: isinstance(one, Distribution)):
        name = prefix + jax.tree_util.keystr(path)
        if not isinstance(part, Distribution):
            yield name
            continue
        fields, children = part.gather_pytree_data_fields(), part.tree_flatten()[0]
        if len(fields) != len(children):  # it is flattened in a way of its own
            fields = tuple(map(str, range(len(children))))
        for field, child in zip(fields, children, strict=True):
            yield from _leaf_names(child, f"{name}.{field}")
