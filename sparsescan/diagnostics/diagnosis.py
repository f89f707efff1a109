"""The verdict as the user sees it, in three parts: convergence, the data and the model's fit."""

from dataclasses import KW_ONLY, dataclass, field
from html import escape

import numpy as np

CONVERGENCE, DATA, MODEL_FIT = "Convergence", "Data", "Model fit"


@dataclass(frozen=True)
class Part:
    """One part of a verdict. `unchecked` says why it could not be judged, if it could not."""

    name: str
    problems: list[str]
    unchecked: str = ""

    @property
    def status(self) -> str:
        if self.problems:
            return "failed"
        return f"not checked ({self.unchecked})" if self.unchecked else "passed"


@dataclass(frozen=True)
class Diagnosis:
    """The verdict on a fit.

    Attributes:
        problems: All that is wrong, each with what to do next.
        notes: What was assumed or approximated, and faults too small to matter. These do not
            count against `ok`.
        figures: The numbers behind the verdict.
        data_problems: Those of `problems` that lie in the scan.
        model_problems: Those where the model does not fit the scan. The rest are of convergence.
        repaired_mask: The scan's mask without its bad samples, or None if leaving out samples
            repairs nothing.
    """

    problems: list[str]
    notes: list[str]
    figures: dict[str, float]
    _: KW_ONLY
    data_problems: list[str] = field(default_factory=list)
    model_problems: list[str] = field(default_factory=list)
    repaired_mask: np.ndarray | None = field(default=None, compare=False)
    _unchecked: dict[str, str] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        """Whether the fit converged, and the checks of the data and of the model's fit pass."""
        return not self.problems

    @property
    def converged(self) -> bool:
        """Whether the chains, optimisers and solves converged."""
        return not self._parts[0].problems

    def __bool__(self) -> bool:
        return self.ok

    @property
    def headline(self) -> str:
        count = len(self.problems)
        if not count:
            return "The checks found no problem."
        return f"Do not rely on this result yet: {count} problem{'s' * (count > 1)} found."

    @property
    def _parts(self) -> list[Part]:
        others = self.data_problems + self.model_problems
        problems = {
            CONVERGENCE: [problem for problem in self.problems if problem not in others],
            DATA: self.data_problems,
            MODEL_FIT: self.model_problems,
        }
        return [Part(name, own, self._unchecked.get(name, "")) for name, own in problems.items()]

    def __repr__(self) -> str:
        lines = [self.headline]
        for part in self._parts:
            lines += [f"  {part.name}: {part.status}"]
            lines += [f"    problem: {problem}" for problem in part.problems]
        return "\n".join([*lines, *(f"  note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        parts = "".join(
            f"<li><b>{part.name}</b>: {escape(part.status)}<ul>"
            + "".join(f"<li>{escape(problem)}</li>" for problem in part.problems)
            + "</ul></li>"
            for part in self._parts
        )
        notes = "".join(f"<li><small>{escape(note)}</small></li>" for note in self.notes)
        return f"<p><b>{self.headline}</b></p><ul>{parts}{notes}</ul>"
