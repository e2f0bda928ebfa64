"""Passes over the field, a block of spaxels at a time, so that their working arrays are only a block's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxrv.engine.control import recomputed, when, zeros_like_result
from jaxrv.engine.streamed import Streamed, is_streamed
from jaxrv.engine.types import Plan


def by_blocks(plan: Plan, function: Callable[..., tuple[Any, Any]], *arrays: Any) -> tuple[Any, Any]:
    """The ``arrays`` are trees with spaxels along their first axis, and ``plan.block`` go at a time.

    The function gives such a tree for its block, and one of sums over the block. Those are joined, and these
    added up. If any array is streamed, so is each result that has a spectrum in every spaxel.
    """
    leaves = jax.tree.leaves(arrays, is_streamed)
    streamed: Any = next(filter(is_streamed, leaves), None)
    spaxels, size = len(leaves[0]), plan.block or len(leaves[0])
    if spaxels <= size and streamed is None:
        return function(*arrays)
    once = jax.jit(recomputed(plan, function))  # so that it is traced once
    each = partial(jax.tree.map, is_leaf=is_streamed)
    parts, sums = jax.eval_shape(once, *each(lambda own: _of_spaxels(own, size), arrays))

    def stays(part: Any) -> bool:
        return streamed is not None and part.ndim in (2, 3) and part.shape[-1] == streamed.shape[-1]

    def cut(values: Any) -> Array | None:
        return None if is_streamed(values) else values.reshape(spaxels // size, size, *values.shape[1:])

    def step(totals: Any, inputs: tuple[Array, Any]) -> tuple[Any, Any]:
        def fetch(values: Any, block: Array) -> Array:
            return values[inputs[0] + np.arange(size, dtype=np.int32)] if block is None else block

        def put(part: Array) -> Array:
            return streamed.write_another(inputs[0], part) if stays(part) else part

        made, sums = once(*each(fetch, arrays, inputs[1]))
        if streamed is not None:  # All is read before anything is written over it.
            made, sums = jax.lax.optimization_barrier((made, sums))
        return jax.tree.map(jnp.add, totals, sums), jax.tree.map(put, made)

    def whole(part: Any, made: Array) -> Any:
        shape = _of_spaxels(part, spaxels).shape
        return Streamed(made[-1], shape, part.dtype) if stays(part) else made.reshape(shape)

    inputs = jnp.arange(0, spaxels, size, dtype=np.int32), each(cut, arrays)
    totals, made = jax.lax.scan(step, jax.tree.map(jnp.zeros_like, sums), inputs)
    return jax.tree.map(whole, parts, made), totals


def by_live_blocks(
    plan: Plan, function: Callable[..., Any], live: Bool[Array, " spaxels"], *arrays: Array
) -> Any:
    """A tree by spaxel, for a costly function that gives zeros in dead spaxels.

    They are gathered into blocks of their own, which are skipped.
    """
    if len(live) <= (plan.block or len(live)) or any(map(is_streamed, arrays)):
        return by_blocks(plan, lambda *block: (function(*block), None), *arrays)[0]
    order, once = jnp.argsort(~live), jax.jit(function)  # so that it is traced once

    def of_rows(rows: Array) -> tuple[Any, None]:
        block = jax.lax.optimization_barrier([values[rows] for values in arrays])
        return when(plan, live[rows[0]], lambda _: once(*block), zeros_like_result(once, *block)), None

    places = jnp.argsort(order)
    return jax.tree.map(lambda values: values[places], by_blocks(plan, of_rows, order)[0])


def _of_spaxels(values: Any, count: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((count, *values.shape[1:]), values.dtype)
