"""Records as strict JSON, which has no NaN and no arrays, and back."""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache, reduce
from operator import getitem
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


def stored(record: Any, *apart: str) -> dict[str, Any]:
    """Its fields, but for arrays and those that are stored ``apart``. Any notes are there as text too."""
    values = {own.name: getattr(record, own.name) for own in fields(record) if own.name not in apart}
    kept = {name: value for name, value in values.items() if not getattr(value, "ndim", 0)}
    return kept | ({"warnings": record.warnings} if "notes" in kept else {})


@cache
def _adapter(kind: Any) -> Any:
    from pydantic import ConfigDict, TypeAdapter

    from jaxrv.data.sky import SkyFrame  # noqa: F401 (pydantic looks here for what an Observation only names)

    return TypeAdapter(tuple[kind], config=ConfigDict(arbitrary_types_allowed=True))


def restored(kind: Any, values: Any) -> Any:
    """A record of this type from JSON values, and from arrays or records that are whole already.

    Other keys are passed over, and a field that an earlier release lacked takes its default.
    """
    from pydantic import ValidationError

    try:
        return _adapter(kind).validate_python([values])[0]
    except ValidationError as invalid:
        faults = invalid.errors()
    for fault in faults:
        if fault["type"] != "float_type" or fault["input"] is not None:
            raise ValueError(": ".join(map(str, [*fault["loc"][1:], fault["msg"]])))
        _, *path, key = fault["loc"]
        reduce(getitem, path, values)[key] = math.nan  # which JSON held as null
    return restored(kind, values)


def stored_notes(record: Mapping[str, Any]) -> tuple[Note, ...]:
    """Release 0.2 stored only their text."""
    texts = [Note(Reason.OTHER, "", text) for text in record.get("warnings", ())]
    return restored(tuple[Note, ...], record.get("notes", texts))
