"""A bounded cache for set-up work that many exposures share."""

from collections.abc import Callable, Hashable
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
