"""What a check of the data found, and the words that several checks share."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

_MOST_LISTED = 6


@dataclass(frozen=True)
class Finding:
    """One fault.

    Attributes:
        cause: A short name for the kind of fault.
        message: What is wrong and where, and the repair unless that is to leave out `samples`.
        harmful: Whether it counts against the verdict. If not, it is a note.
        samples: The bad samples, (line, sample), where leaving them out is the repair.
            In a series, (frame, line, sample).
    """

    cause: str
    message: str
    harmful: bool = True
    samples: np.ndarray | None = field(default=None, compare=False)


def listed(items: Iterable[object]) -> str:
    words = [str(item) for item in items]
    if len(words) > _MOST_LISTED:
        words[_MOST_LISTED:] = [f"{len(words) - _MOST_LISTED} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def named(noun: str, numbers: Iterable[object]) -> str:
    """Such as "row 3", or "rows 3 and 5"."""
    numbers = list(numbers)
    return f"{noun}{'s' * (len(numbers) > 1)} {listed(numbers)}"
