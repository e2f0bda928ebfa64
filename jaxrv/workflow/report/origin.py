"""Where a report's results came from: the command or call, the software, and whether the data are real."""

import inspect
import os
import platform
import shlex
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from jaxrv.io.results.container import versions
from jaxrv.io.summary import is_simulated
from jaxrv.workflow.report import TYPED


def command_of(function: Callable[..., Any], given: Mapping[str, Any]) -> str:
    """What was typed, or else the call of ``function`` with those of its arguments that are not defaults."""
    if typed := TYPED.get():
        return shlex.join(["jaxrv", *typed])
    words = []
    for name, own in inspect.signature(function).parameters.items():
        if own.kind is own.VAR_KEYWORD:
            words += [f"{key}={_literal(value)}" for key, value in given[name].items()]
        elif (text := _literal(given[name])) != repr(own.default):
            words.append(f"{name}={text}" if own.kind is own.KEYWORD_ONLY else text)
    return f"jaxrv.{function.__name__}({', '.join(words)})"


def _literal(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    return repr(os.fspath(value) if isinstance(value, os.PathLike) else value)


def circumstances() -> list[tuple[str, str]]:
    software = versions() | {"numpyro": version("numpyro"), "Python": platform.python_version()}
    facts = [("Written", f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC")]
    with suppress(OSError):
        facts.append(("Run in", os.getcwd()))
    return [*facts, ("Versions", ", ".join(f"{name} {own}" for name, own in software.items()))]


def simulation_notice(files: Iterable[str]) -> str:
    """Empty unless some of these exposures say that they are simulated."""
    said = [is_simulated(file) for file in set(files)]
    if not any(said):
        return ""
    which = "The files" if all(said) else f"{sum(said)} of the {len(said)} files"
    return f"{which} say in their headers that they are not observations."
