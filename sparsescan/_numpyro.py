"""Mend numpyro after ArviZ 1 has imported it lazily.

A later `import numpyro.distributions` then runs that package twice, and the second copy lacks the
submodules that numpyro reaches for as its attributes.
"""

import sys


def restore_submodules() -> None:
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if name.startswith("numpyro.") and child not in vars(sys.modules[parent]):
            setattr(sys.modules[parent], child, module)
