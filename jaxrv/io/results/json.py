"""Records as strict JSON, which has no NaN and no arrays, and back."""

import math
from collections.abc import Mapping
from dataclasses import is_dataclass
from functools import cache
from typing import Any

from jaxrv.notes import Note, Reason


def plain(value: Any) -> Any:
    """The same structure in JSON's own types, with None for numbers that are not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@cache
def _adapter(kind: Any) -> Any:
    from pydantic import ConfigDict, TypeAdapter

    return TypeAdapter(tuple[kind], config=ConfigDict(arbitrary_types_allowed=True))


def restored(kind: Any, stored: Any) -> Any:
    """A record of this type, from what ``plain`` made of it. Arrays go in as they are, and other keys not."""
    return _adapter(kind).validate_python([stored])[0]


def stored_notes(record: Mapping[str, Any]) -> tuple[Note, ...]:
    """Release 0.2 stored only their text."""
    texts = [Note(Reason.OTHER, "", text) for text in record.get("warnings", ())]
    return restored(tuple[Note, ...], record.get("notes", texts))
