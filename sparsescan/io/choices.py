"""What the user settles about a file, and how messages name those options."""

from dataclasses import dataclass

from sparsescan.errors import InputError, whole_number

KINDS = ("kspace", "rf")


class Doubt(str):
    """A note that `read` also gives as a warning: the data may not be what they are said to be."""


@dataclass(frozen=True)
class Choices:
    """The arguments of `read` that pick and arrange the values. None means: work it out."""

    kind: str | None = None
    variable: str | None = None
    axes: str | None = None
    slice: int | None = None
    frame: int | None = None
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
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), 0)

    def pick(self, name: str, count: int, notes: list[str]) -> int:
        """The slice or frame asked for: by default the middle slice and the first frame."""
        asked = getattr(self, name)
        if asked is not None and asked >= count:
            raise InputError(f"there is no {name} {asked}: the file has {count}, counted from 0")
        default = count // 2 if name == "slice" else 0
        index = default if asked is None else int(asked)
        if count > 1:
            hint = f"; {option(name)} picks another" if asked is None else ""
            notes.append(f"Took {name} {index} of {count}, counted from 0{hint}.")
        return index


def option(name: str, value: object = None) -> str:
    """An option as the command line and `read` spell it."""
    flag = name.replace("_", "-")
    if value is None:
        return f"--{flag} ({name}=)"
    if isinstance(value, bool):
        return f"--{'' if value else 'no-'}{flag} ({name}={value})"
    return f"--{flag} {value} ({name}={value!r})"
