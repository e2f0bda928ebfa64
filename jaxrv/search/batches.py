"""Calling the engine's stages on batches of exposures, on this thread's device."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.compute import Compute
from jaxrv.engine.control import ORDERS
from jaxrv.engine.noise import MeasuredNoise
from jaxrv.engine.streamed import Scratch, is_streamed
from jaxrv.engine.types import Fitted, Frame, Imprint, Request, Search, Setup, WideGrid
from jaxrv_kernels.arrays import Compiled
from jaxrv_kernels.workspace import Spares

Stage = Callable[..., Any]
Arguments = tuple[Any, ...]

_BYTES_A_PIXEL = 256  # of a cube, that a stage holds at its peak
_BYTES_IN_BLOCKS = 110  # the same when it takes few spaxels at a time, with its arguments and results
_SPECTRUM_PIXEL = 32  # costs as much as so many of a cube's, since no other spaxel shares its planet
_SPARE_CUBES = 12  # the arrays of a cube's size that a round of the fit holds at once, beside its results
_SMALL = 2**18  # pixels: with fewer, dozens of cubes take less time than optimising their program
_PER_EXPOSURE = Frame, Fitted, Imprint, Request
_PIXELS: dict[type, Callable[[Any], Any]] = {
    Frame: attrgetter("flux", "known", "error"),
    Fitted: attrgetter("flux", "precision.bands"),
    Imprint: attrgetter("pixels", "pattern"),
}
_COMMON_TO_ORDERS = Search, WideGrid, Request


def _one(stage: Stage, arguments: Arguments) -> Any:
    """A stage for one exposure, and for each of its orders. What those have in common comes last."""
    first = next(n for n, argument in enumerate(arguments) if isinstance(argument, _COMMON_TO_ORDERS))
    if arguments[1].plan.orders == 1:
        return stage(*arguments)
    return eqx.filter_vmap(lambda *order: stage(*order, *arguments[first:]), axis_name=ORDERS)(
        *arguments[:first]
    )


def batch_of(stage: Stage, shared: dict[int, Any], stacked: dict[int, Sequence[Any]], size: int) -> list[Any]:
    """A stage under ``vmap``. The arguments are by position: one for all exposures, or one for each."""

    def stack(*leaves: Any) -> Any:
        return jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    def one(arguments: dict[int, Any]) -> Any:
        return _one(stage, tuple(value for _, value in sorted((shared | arguments).items())))

    result = eqx.filter_vmap(one)({n: jax.tree.map(stack, *values) for n, values in stacked.items()})
    return [jax.tree.map(lambda values, n=n: values[n], result) for n in range(size)]


def _spares(_: Stage, arguments: Arguments) -> Spares | None:
    """Their size is rounded up, so that like cubes share them."""
    flux, plan = arguments[0].flux, arguments[1].plan
    if is_streamed(flux) or not (plan.is_cube and plan.fits_field):
        return None
    return _SPARE_CUBES, flux.size + -flux.size % _SMALL


_PROGRAMS = {(f, large): Compiled(f, optimised=large) for f in (_one, batch_of) for large in (False, True)}
_PROGRAMS[_one, True] = Compiled(_one, spares=_spares)


def _work(frame: Frame, is_cube: bool) -> int:
    return frame.flux.size * (1 if is_cube else _SPECTRUM_PIXEL)


def is_large(frame: Frame, is_cube: bool) -> bool:
    """Whether a program for it is worth optimising."""
    return _work(frame, is_cube) >= _SMALL


def is_streamed_cube(frame: Frame, setup: Setup, compute: Compute) -> bool:
    """Whether it is too large for the device. Only the default noise is measured a block at a time."""
    plan, own_noise = setup.plan, setup.noise is not None and type(setup.noise) is not MeasuredNoise
    suits = plan.is_cube and not (plan.paper_weights or own_noise)
    return suits and _BYTES_IN_BLOCKS * frame.flux.size > compute.room()


def _streamed(call: Callable[..., Any], stage: Stage, arguments: Arguments) -> Any:
    """With all arrays of the cube's size on the host, those of the result too."""

    def left_behind(argument: Any) -> Any:
        if (pixels := _PIXELS.get(type(argument))) is None:
            return argument
        return eqx.tree_at(lambda own: jax.tree.leaves(pixels(own)), argument, replace_fn=host.given)

    with Scratch() as host:
        result = jax.block_until_ready(call(stage, tuple(map(left_behind, arguments))))
        return jax.tree.map(lambda v: host.taken(v) if is_streamed(v) else v, result, is_leaf=is_streamed)


def _program(arguments: Arguments) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *((leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else leaf for leaf in leaves)


def run(
    stage: Stage,
    calls: Sequence[Arguments],
    size: int,
    compute: Compute,
    *,
    ahead: bool = False,
    one_exposure: bool = False,
    keep: Callable[[Any], Any] = lambda result: result,
) -> list[Any]:
    """What to ``keep`` of the stage's result for each call, whose arguments begin with a frame.

    Calls of like shapes go ``size`` at a time, or as many as the budget has room for. A short batch is made
    up with copies, so that a night needs only one program. A batch of ``one_exposure`` does the work on its
    pixels once. With ``ahead``, the program is only started on its compilation, and the results are shapes.
    """
    alike: dict[Hashable, list[int]] = {}
    for index, arguments in enumerate(calls):
        alike.setdefault(_program(arguments) if size > 1 else None, []).append(index)
    results: dict[int, Any] = {}
    for indices in alike.values():
        frame, setup = calls[indices[0]][:2]
        room = max(compute.budget() // (_BYTES_A_PIXEL * _work(frame, setup.plan.is_cube)), 1)
        streamed = is_streamed_cube(frame, setup, compute)
        count = 1 if streamed else min(size, 2 ** int(np.log2(room)))
        program = _PROGRAMS[batch_of if count > 1 else _one, is_large(frame, setup.plan.is_cube)]
        # In float64 for the peaks, whatever the precision of the maps.
        call: Callable[..., Any] = jax.enable_x64(True)(program.ahead if ahead else program.__call__)
        call = partial(_streamed, call) if streamed else call
        shared = _shared([calls[index] for index in indices], one_exposure) if count > 1 else {}
        for members in (indices[start : start + count] for start in range(0, len(indices), count)):
            padded = [calls[index] for index in members + members[-1:] * (count - len(members))]
            stacked = {n: values for n, values in enumerate(zip(*padded, strict=True)) if n not in shared}
            made = call(stage, shared, stacked, count) if count > 1 else [call(stage, padded[0])]
            results |= zip(members, map(keep, made), strict=False)
    return [results[index] for index in range(len(calls))]


def _shared(calls: Sequence[Arguments], one_exposure: bool) -> dict[int, Any]:
    """By position, the arguments that are the same arrays in every call."""
    return {
        n: values[0]
        for n, values in enumerate(zip(*calls, strict=True))
        if (one_exposure or not isinstance(values[0], _PER_EXPOSURE))
        and len({tuple(map(id, jax.tree.leaves(own))) for own in values}) == 1
    }


@jax.enable_x64(True)
def on_device(tree: Any) -> Any:
    arrays, others = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.device_put(arrays), others)
