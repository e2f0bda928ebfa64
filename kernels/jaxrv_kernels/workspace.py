"""Working memory that a CPU's programs use again, as a GPU's do by themselves. Importing this loads no JAX.

XLA allocates all of a call's temporary arrays in one piece. The system maps so large a piece afresh each
time, which can take a third of the call. But XLA first fills any donated array that the program is not using.
So a program is given spare arrays, and returns them for the next.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

Spares = tuple[int, int]
"""Their number, and the float32 values in each."""

_IDLE: list[tuple[Spares, list[Any]]] = []  # a set for each program that has run at the same time


def with_spares(function: Callable[..., Any]) -> Callable[..., Any]:
    """It takes the spare arrays first, and gives them last. They hold nothing until its result is there."""
    import jax

    def program(spares: Sequence[Any], *arguments: Any) -> tuple[Any, list[Any]]:
        marks = [jax.numpy.float32(n) for n in range(len(spares))]  # unlike, or XLA would make only one
        result, marks = jax.lax.optimization_barrier((function(*arguments), marks))
        return result, [jax.numpy.full_like(spare, mark) for spare, mark in zip(spares, marks, strict=True)]

    program.__name__ = function.__name__
    return program


def call_with_spares(program: Callable[..., Any], wanted: Spares, *arguments: Any) -> Any:
    """The result of a program that was compiled ``with_spares``, once it has ended."""
    import jax

    held, spares = None, list[Any]()
    with suppress(IndexError):
        held, spares = _IDLE.pop()
    if held != wanted:
        spares.clear()
        spares.extend(jax.numpy.zeros(wanted[1], "float32") for _ in range(wanted[0]))
    result, spares = jax.block_until_ready(program(spares, *arguments))
    _IDLE.append((wanted, spares))
    return result


def release_spares() -> None:
    _IDLE.clear()
