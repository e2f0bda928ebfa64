"""Progress bars, on standard error."""

import io
import math
import sys
import time
from contextlib import suppress
from typing import Any

from tqdm import tqdm

_LOG_SECONDS = 10.0


class _Log(io.StringIO):
    """Standard error where it is no terminal: a line every few seconds, and the last state."""

    def __init__(self) -> None:
        super().__init__()
        self._state, self._count, self._when = "", "", -math.inf

    def write(self, text: str) -> int:
        self._state = text.strip() or self._state
        count = self._state.rpartition("[")[0]
        if count != self._count and (text == "\n" or time.monotonic() - self._when > _LOG_SECONDS):
            self._count, self._when = count, time.monotonic()
            with suppress(OSError):  # A full log must not cost the results.
                print(self._state, file=sys.stderr, flush=True)
        return len(text)


def progress_bar(total: int, label: str, unit: str, shown: bool) -> "tqdm[Any]":
    """In a log, nothing shows before the first item is done, so that bad input gives only its message."""
    options: dict[str, Any] = {"total": total, "desc": label, "unit": unit, "disable": not (shown and total)}
    if not sys.stderr.isatty():
        options |= {"file": _Log(), "delay": 1e-6, "mininterval": 0, "position": 0}
    return tqdm(**options)
