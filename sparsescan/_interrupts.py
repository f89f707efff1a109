"""Ctrl-C and SIGTERM as requests to stop, once there is work that an exception would lose."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

_DEFAULTS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


@dataclass
class Guard:
    """A signal raises `KeyboardInterrupt` until `is_holding` is set, and is only noted after.

    A second Ctrl-C always raises. A second SIGTERM does not, since schedulers repeat it.
    """

    is_holding: bool = False
    received: int | None = None

    def __call__(self, number: int, _: object) -> None:
        is_insistent = number == self.received == signal.SIGINT
        self.received = number
        if is_insistent or not self.is_holding:
            raise KeyboardInterrupt
        with suppress(OSError):  # `print` is not safe in a handler
            os.write(2, b"\nStopping, and keeping the result. Ctrl-C twice abandons it.\n")


@contextmanager
def guarded(*numbers: signal.Signals) -> Iterator[Guard]:
    """The guard in force, or else a new one for those signals that the program has left alone."""
    if threading.current_thread() is not threading.main_thread():
        yield Guard()
        return
    outer = [one for one in map(signal.getsignal, _DEFAULTS) if isinstance(one, Guard)]
    guard = outer[0] if outer else Guard()
    taken = [number for number in numbers if signal.getsignal(number) == _DEFAULTS[number]]
    try:
        for number in taken:
            signal.signal(number, guard)
        yield guard
    finally:
        for number in taken:
            signal.signal(number, _DEFAULTS[number])
