"""What the user settles about a file, and how messages name those options."""

from dataclasses import dataclass

from sparsescan.errors import InputError, whole_number

KINDS = ("kspace", "rf")
ALL = "all"


class Doubt(str):
    """A note that `read` also gives as a warning: the data may not be what they are said to be."""


@dataclass(frozen=True)
class Choices:
    """The arguments of `read` that pick and arrange the values. None means: work it out."""

    kind: str | None = None
    variable: str | None = None
    axes: str | None = None
    slice: int | str | None = None
    frame: int | str | None = None
    centred: bool | None = None
    index_base: int | None = None

    def __post_init__(self) -> None:
        for name, allowed in (("kind", KINDS), ("centred", (True, False)), ("index_base", (0, 1))):
            value = getattr(self, name)
            if value is not None and value not in allowed:
                raise InputError(f"{name} must be {allowed[0]!r} or {allowed[1]!r}, not {value!r}")
        for name in ("variable", "axes"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must be a string, not {getattr(self, name)!r}")
        for name in ("slice", "frame"):
            value = getattr(self, name)
            if isinstance(value, str):
                if value != ALL:
                    raise InputError(f"{name} must be a number or '{ALL}', not {value!r}")
            elif value is not None:
                whole_number(name, value, 0)

    @property
    def takes_many(self) -> bool:
        return ALL in (self.slice, self.frame)

    def wants_planes(self, frames: int) -> bool:
        """Whether a 3-D scan's planes along the readout stand in for the frames that it lacks."""
        return self.frame == ALL and self.slice is None and frames == 1

    def lead(self, slices: int, frames: int) -> tuple[int, int]:
        """The image that settles what all the others are: by default the middle slice's first."""
        return (
            slices // 2 if self.slice in (None, ALL) else int(self.slice or 0),
            0 if self.frame == ALL else int(self.frame or 0),
        )

    def pick(self, name: str, count: int, notes: list[str]) -> list[int]:
        """The slices or frames asked for."""
        asked, index = getattr(self, name), self.lead(count, count)[name == "frame"]
        if asked == ALL:
            notes.append(
                f"Took all {count} {name}s." if count > 1 else f"There is only one {name}."
            )
            return list(range(count))
        if index >= count:
            raise InputError(f"there is no {name} {asked}: the file has {count}, counted from 0")
        if count > 1:
            hint = f"; {option(name)} picks another, or {ALL}" if asked is None else ""
            notes.append(f"Took {name} {index} of {count}, counted from 0{hint}.")
        return [index]


def option(name: str, value: object = None) -> str:
    """An option as the command line and `read` spell it."""
    flag = name.replace("_", "-")
    if value is None:
        return f"--{flag} ({name}=)"
    if isinstance(value, bool):
        return f"--{'' if value else 'no-'}{flag} ({name}={value})"
    return f"--{flag} {value} ({name}={value!r})"
