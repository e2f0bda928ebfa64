"""The reasons to distrust its results that a run gave."""

from collections.abc import Iterable

from jaxrv.notes import Note, Reason
from jaxrv.workflow.options import in_flags
from jaxrv.workflow.report import TYPED


class Doubts:
    """Gathers them by reason. A *place* is the file or the result that something was said of."""

    def __init__(self) -> None:
        self._said: dict[Reason, dict[str, dict[str, None]]] = {}

    def add(self, reason: Reason, place: str = "", said: str = "") -> None:
        said = in_flags(said, typed[0]) if (typed := TYPED.get()) else said
        self._said.setdefault(reason, {}).setdefault(place, {})[said] = None

    def flag(self, place: str, flags: Iterable[str]) -> None:
        for flag in flags:
            self.add(Reason(flag), place)

    def hear(self, notes: Iterable[Note], place: str = "", files: Iterable[str] = ()) -> None:
        """A note on one of these ``files`` is filed under that, and any other under ``place``."""
        names = {name.partition("::")[0]: name for name in files}
        for note in notes:
            if note.reason is not Reason.STEP_FAILED:  # The driver's account has those, with any traceback.
                name = names.get(note.file)
                self.add(note.reason, name or place, note.text if name else str(note))

    def listed(self) -> dict[Reason, dict[str, list[str]]]:
        """What was said for each reason, and of which places."""
        doubts: dict[Reason, dict[str, list[str]]] = {reason: {} for reason in Reason if reason in self._said}
        for reason, cases in doubts.items():
            for place, texts in self._said[reason].items():
                for said in list(filter(None, texts)) or [""]:
                    cases.setdefault(said, []).extend([place] if place else [])
        return doubts
