"""A bounded cache for set-up work that many exposures share."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")


class Cache:
    """Starts afresh when full, or when copied to another process. Threads may repeat work, harmlessly."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Cache, (self._size,)

    def clear(self) -> None:
        self._values = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        value = self._values.get(key)
        if value is None:
            if len(self._values) >= self._size:
                self.clear()
            value = self._values.setdefault(key, make())
        return value

    def each(self, keys: Sequence[Hashable], make: Callable[[list[Any]], Iterable[T]]) -> list[T]:
        """``make`` gets all the missing keys at once."""
        values = self._values
        found = {key: values[key] for key in keys if key in values}
        if missing := [key for key in dict.fromkeys(keys) if key not in found]:
            found |= zip(missing, make(missing), strict=True)
            self._values = found | (self._values if len(self._values) + len(missing) <= self._size else {})
        return [found[key] for key in keys]
