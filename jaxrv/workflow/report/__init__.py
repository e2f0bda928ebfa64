"""``report.html``: a command's results, and the reasons to doubt them, on one page (docs/report.md)."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

REPORT = "report.html"
TYPED: ContextVar[Sequence[str]] = ContextVar("typed", default=())


@contextmanager
def typed_as(words: Sequence[str]) -> Iterator[None]:
    """Reports that are made within quote these words after ``jaxrv``, and not the call that it leads to."""
    token = TYPED.set(words)
    try:
        yield
    finally:
        TYPED.reset(token)
