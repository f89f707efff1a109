"""Progress, as a bar on a screen and as a few plain lines in a log."""

import sys
import time
import warnings
from typing import Any

from tqdm import tqdm

# Each wait between lines is this many times the last, so even a day's run logs under thirty.
_FIRST_WAIT, _WAIT_GROWTH = 10.0, 1.4


class _Lines(tqdm):
    disable: bool
    _due, _wait = 0.0, _FIRST_WAIT

    def display(self, *_: Any, **__: Any) -> None:
        if time.monotonic() >= self._due:
            self._due, self._wait = time.monotonic() + self._wait, self._wait * _WAIT_GROWTH
            print(self, file=self.fp, flush=True)

    def close(self) -> None:
        if not self.disable:
            self._due = 0.0
            self.display()
        self.disable = True


def progress_bar(shown: bool, **options: Any) -> Any:
    if not (getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules):
        layout = "{desc}: {n_fmt}/{total_fmt} {unit}s, {elapsed}"
        return _Lines(disable=not shown, bar_format=layout, **options)
    with warnings.catch_warnings():
        # Without ipywidgets a notebook gets the text bar, which needs no warning.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm as fitting_bar
    return fitting_bar(disable=not shown, **options)
