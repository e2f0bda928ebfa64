"""The ``jaxrv`` command. It imports only what the chosen command needs, so that help loads no JAX."""

import atexit
import gc
import json
import os
import re
import signal
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from itertools import takewhile
from typing import Any

from jaxrv.backends import memory_on_demand, own_process
from jaxrv.data.names import printable
from jaxrv.errors import InputError, JaxrvWarning, OutputError
from jaxrv.io.atomic import SCRATCH, discard
from jaxrv.version import __version__

_COMMANDS = {
    "demo": "measure a planet in a simulated night, then fit the real orbits of HR 8799 b and c",
    "detect": "map cubes or spectra over position and RV, and list the candidates",
    "rv": "detect, then combine the exposures' RV posteriors",
    "stack": "sum dithered cubes on the sky, to find companions too faint for one exposure",
    "fit": "fit a companion's RV, spin and atmosphere, test for molecules, and extract its spectrum",
    "run": "take nights of cubes through calibration, detection, RV and orbit",
    "calibrate": "wavelength offsets from skies; transmission, PSF and flux from standard stars",
    "inject": "inject planets and recover them: RV bias, interval coverage and a contrast curve",
    "inspect": "show how a cube, spectrum or model is read",
    "orbit": "fit orbits and masses to astrometry, RVs, and Gaia's and Hipparcos's scans",
    "orbit-search": "add years of stacks or images along trial orbits, for planets that no one night shows",
    "predict": "say where a fitted companion is on given dates",
}
_LIBRARIES = {
    "calibrate": ["workflow.calibration"],
    "orbit": ["workflow.orbit", "orbit.fit"],
    "orbit-search": ["workflow.orbit_search"],
    "inspect": [],
    "predict": [],
}
_FOR_FIGURES = {
    "calibrate": [],
    "predict": [],
    "orbit": ["jaxrv.plots.orbit_posterior"],
    "orbit-search": ["jaxrv.plots.orbit_search"],
}


class _Parser(ArgumentParser):
    """Takes ``-100:100:0.5`` and ``-1e3`` as values, where argparse would see options."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.allow_abbrev = False
        self._negative_number_matcher = re.compile(r"^-\.?\d")


def _show_warning(shown: list[str], command: str, message: Warning | str, *_: Any, **__: Any) -> None:
    """Each warning once, on a line of its own even under a progress bar."""
    from tqdm import tqdm

    from jaxrv.compute import discard_damaged_kernel
    from jaxrv.workflow.options import in_flags

    if not discard_damaged_kernel(str(message)) and (text := in_flags(str(message), command)) not in shown:
        shown.append(text)
        with suppress(OSError):  # A full log must not cost the results.
            tqdm.write(f"jaxrv: warning: {printable(text)}", file=sys.stderr)


def _stop(number: int, _: Any) -> None:
    """End at once. A KeyboardInterrupt can be swallowed by an import, or crash a library as it unwinds."""
    try:
        discard(SCRATCH)
        os.write(2, b"jaxrv: interrupted\n")
    finally:
        os._exit(128 + number)


def _import_libraries(command: str) -> None:
    """Imports make many objects and no garbage, so the collector is kept from scanning them, now or later."""
    gc.disable()
    for module in _LIBRARIES.get(command, ["workflow.commands"]):
        import_module(f"jaxrv.{module}")
    gc.freeze()
    gc.enable()


def _asks_for_help(words: Sequence[str]) -> bool:
    options = set(takewhile(lambda word: word != "--", words))
    return bool(options & {"-h", "--help"}) and "--help-all" not in options


def main(argv: Sequence[str] | None = None) -> int:
    """With no ``argv`` it is the whole process, and takes over the signals that end one."""
    for number in (signal.SIGINT, signal.SIGTERM) if argv is None else ():
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)
    words = sys.argv[1:] if argv is None else list(argv)
    parser = _Parser(prog="jaxrv", description="Detect imaged exoplanets, measure their RVs and fit orbits.")
    parser.add_argument("--version", action="version", version=f"jaxrv {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, purpose in _COMMANDS.items():
        own = commands.add_parser(name, help=purpose, description=purpose)
        if name in words[:1]:
            from jaxrv.cli.commands import add_arguments

            add_arguments(own, name, brief=_asks_for_help(words))
    args = parser.parse_args(words)
    if getattr(args, "plots", False):
        from jaxrv.workflow.figures import start_helpers

        start_helpers(_FOR_FIGURES.get(words[0], ["jaxrv.plots.detection"]))
    if argv is None:
        own_process()
        _import_libraries(words[0])
    return _run(args, words)


def as_process() -> int:
    """``main``, after which the process ends without unloading its libraries, which is slow."""
    status = list[int]()

    @atexit.register  # before theirs, and so after them
    def end() -> None:
        if status:
            for stream in filter(None, (sys.stdout, sys.stderr)):
                with suppress(OSError, ValueError):
                    stream.flush()
            os._exit(status[0])

    status.append(main())
    return status[0]


def _run(args: Any, words: Sequence[str]) -> int:
    from jaxrv.compute import memory_shortage
    from jaxrv.io.results.json import plain
    from jaxrv.workflow.options import in_flags
    from jaxrv.workflow.report import typed_as

    shown: list[str] = []
    try:
        with warnings.catch_warnings(), typed_as(words), memory_on_demand():
            warnings.showwarning = partial(_show_warning, shown, words[0])
            warnings.simplefilter("always", JaxrvWarning)
            printout = args.run(args)
    except KeyboardInterrupt:
        print("jaxrv: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if not (cause := str(error) if isinstance(error, InputError) else memory_shortage(error)):
            raise
        print(f"jaxrv: error: {printable(in_flags(cause, words[0]))}", file=sys.stderr)
        return 2
    text = (
        json.dumps(plain(printout.data | {"warnings": shown}), allow_nan=False)
        if args.json
        else in_flags(printout.text, words[0])
    )
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError as error:
        with suppress(OSError):  # Python would try to write it again as it exits.
            sys.stdout.close()
        print(f"jaxrv: error: {OutputError('standard output', error)}", file=sys.stderr)
        return 2
    return printout.status
