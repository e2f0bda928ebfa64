"""The ``jaxrv`` command.

Each module in ``_COMMANDS`` has ``register(commands)``, which adds its parsers and sets ``run``, a
function from the parsed arguments to a ``Report``. Those modules import the library inside ``run``,
so that help and usage errors load no JAX.
"""

import json
import re
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any

from jaxrv.data.names import printable
from jaxrv.errors import InputError, JaxrvWarning
from jaxrv.io.results.json import plain
from jaxrv.version import __version__

_COMMANDS: tuple[str, ...] = (
    "demo",
    "detect",
    "run",
    "calibrate",
    "inject",
    "inspect",
    "orbit",
)


class _Parser(ArgumentParser):
    """Takes ``-100:100:0.5`` and ``-1e3`` as values, where argparse would see flags."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs.setdefault("allow_abbrev", False)
        super().__init__(*args, **kwargs)
        self._negative_number_matcher = re.compile(r"^-\.?\d")


def _show_warning(shown: list[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Each warning once, on a line of its own even under a progress bar."""
    from tqdm import tqdm

    if str(message) not in shown:
        shown.append(str(message))
        tqdm.write(f"jaxrv: warning: {printable(str(message))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="jaxrv", description="Detect imaged exoplanets, measure their RVs and fit orbits.")
    parser.add_argument("--version", action="version", version=f"jaxrv {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        import_module(f"jaxrv.cli.{name}").register(commands)
    args = parser.parse_args(argv)
    shown: list[str] = []
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_warning, shown)
            warnings.simplefilter("always", JaxrvWarning)
            report = args.run(args)
    except InputError as error:
        print(f"jaxrv: error: {printable(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("jaxrv: interrupted", file=sys.stderr)
        return 130
    text = json.dumps(plain(report.data | {"warnings": shown}), allow_nan=False) if args.json else report.text
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return report.status
