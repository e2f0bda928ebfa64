"""Arrays that wait between two steps: on their device while there is room, and else in scratch files."""

from collections.abc import Hashable
from functools import partial
from itertools import count
from pathlib import Path
from threading import Lock
from typing import Any

import jax
import numpy as np

from jaxrv.errors import OutputError


class Shelf:
    """Holds trees of arrays by name. The first ``room`` bytes stay where they are."""

    def __init__(self, room: int, scratch: Path) -> None:
        self.room, self._scratch, self._used = room, scratch, 0
        self._trees, self._files, self._lock = dict[Hashable, Any](), count(), Lock()

    def put(self, name: Hashable, tree: Any) -> None:
        with self._lock:
            self._used += sum(leaf.nbytes for leaf in jax.tree.leaves(tree))
            fits = self._used <= self.room
        self._trees[name] = tree if fits else jax.tree.map(self._stored, tree)

    def get(self, name: Hashable) -> Any:
        """Files are mapped afresh, so that the pages that were read do not add up."""
        return jax.tree.map(lambda leaf: np.asarray(leaf()) if callable(leaf) else leaf, self._trees[name])

    def _stored(self, values: Any) -> Any:
        if values.ndim < 2:
            return values
        path = self._scratch / str(next(self._files))
        try:
            self._scratch.mkdir(mode=0o700, exist_ok=True)
            np.asarray(values).tofile(path)
        except OSError as error:
            raise OutputError(path, error) from error
        return partial(np.memmap, path, values.dtype, "r", shape=values.shape)
