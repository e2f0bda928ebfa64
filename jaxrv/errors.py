"""The errors and the warning that jaxrv raises on purpose."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = os.path.dirname(__file__) + os.sep
_HEARD: ContextVar[list[str] | None] = ContextVar("heard", default=None)


class InputError(ValueError):
    """Input or a setting that jaxrv cannot use. The message names the source and the cause."""


class FileError(InputError):
    """One input is at fault, so the others may still serve.

    Attributes:
        file: Its name, or the label of data in memory.
        cause: What is wrong, after the place in the file if there is one.
    """

    def __init__(self, file: object, cause: str, place: str = "") -> None:
        super().__init__(str(file), cause, place)
        self.file, self.cause = str(file), f"{place}: {cause}" if place else cause

    def __str__(self) -> str:
        return f"{self.file}{', ' if self.args[2] else ': '}{self.cause}"


class OutputError(InputError):
    """A result cannot be written to ``file``, so going on is pointless."""

    def __init__(self, file: object, cause: object) -> None:
        super().__init__(str(file), str(getattr(cause, "strerror", None) or cause))
        self.file, self.cause = self.args

    def __str__(self) -> str:
        return f"{self.file}: cannot be written: {self.cause}"


class JaxrvWarning(UserWarning):
    """A result was produced, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Give a ``JaxrvWarning`` at the user's own line of code, unless ``held_warnings`` takes it."""
    if (heard := _HEARD.get()) is not None:
        heard.extend([message] * (message not in heard))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxrvWarning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings instead of giving them, so that they can be stored with a result."""
    token = _HEARD.set(heard := list[str]())
    try:
        yield heard
    finally:
        _HEARD.reset(token)
