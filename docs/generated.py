"""The parts of the reference that are made from the code, as lines of Markdown."""

import inspect
import json
import re
from argparse import Action, ArgumentParser
from collections.abc import Iterable, Iterator
from pathlib import Path

import jaxrv
from jaxrv.cli.commands import add_arguments
from jaxrv.cli.main import _COMMANDS
from jaxrv.settings.groups import CalibrationCubes
from jaxrv.settings.schema import Setting, Settings, declared
from jaxrv.workflow.campaign_file import _CUBES, _HOMES, CampaignKeys

_KERNELS = "dense.solve", "correlation.cross_correlate", "correlation.ccf_covariance"


def _table(heading: str, rows: Iterable[tuple[str, ...]]) -> Iterator[str]:
    yield f"\n| {heading} | Default | Meaning |\n|---|---|---|"
    for row in rows:
        yield "| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |"
    yield ""


def _row(name: str, about: str, default: str) -> tuple[str, str, str]:
    """``about`` may end in a default, as ``--help`` shows it, which then wins."""
    if said := re.fullmatch(r"(.*) \(default: (.*)\)", about):
        about, default = said.groups()
    return name, _with_code(default), _with_code(about)


def _with_code(text: str) -> str:
    return re.sub(r"--[a-z-]+", r"`\g<0>`", text)


def _flag(action: Action) -> tuple[str, str, str]:
    values = action.metavar if isinstance(action.metavar, tuple) else [action.metavar or ""]
    shown = " ".join(values) * (action.nargs != 0) + "..." * (action.nargs == "+")
    name = ", ".join(f"`{f'{flag} {shown}'.strip()}`" for flag in action.option_strings or [""])
    # --help leaves a default of off or zero unsaid. Groups share some names, but not with the same help.
    settings = (declared(group).get(action.dest.split("+")[0]) for group in Settings.__subclasses__())
    unsaid = next((each.default for each in settings if each and each.help == action.help), action.default)
    return _row(
        name,
        action.help or "",
        "off" if unsaid is False or action.dest == "plots" else "0" if unsaid == 0 else "",
    )


def _key(key: Setting) -> tuple[str, str, str]:
    return _row(
        f"`{key.name}`", key.help, "" if key.default in (None, ()) else f"`{json.dumps(key.default)}`"
    )


def flags() -> Iterator[str]:
    """A group of flags is written out for the first command that has it; the others point there."""
    written: dict[str, tuple[str, list[tuple[str, str, str]]]] = {}
    for command, purpose in _COMMANDS.items():
        parser = ArgumentParser(add_help=False)
        add_arguments(parser, command)
        yield f"## jaxrv {command}\n\n{purpose[0].upper()}{purpose[1:]}.\n"
        positional, options, *groups = parser._action_groups
        yield from _table("Argument", map(_flag, positional._group_actions + options._group_actions))
        shared = []
        for group in groups:
            title, rows = str(group.title).capitalize(), list(map(_flag, group._group_actions))
            first, known = written.setdefault(title, (command, rows))
            if first != command and set(rows) <= set(known):
                lacks = ", ".join(row[0] for row in known if row not in rows)
                but = f", without {lacks}" if lacks else ""
                shared.append(f"- {title}, as for [`jaxrv {first}`](#jaxrv-{first}){but}")
            else:
                yield f"### {title}\n\n{_with_code(group.description or '')}"
                yield from _table("Flag", rows)
        yield from ["### Shared flags\n", *shared, ""] if shared else []


def campaign_keys() -> Iterator[str]:
    homes = {f"`[{home}]`": keys for home, keys in _HOMES.items()}
    placed = {name for keys in _HOMES.values() for name in keys}
    others = {name: each for name, each in declared(CampaignKeys).items() if name not in placed}
    homes["The top level, planets and nights"] = others | {
        name: declared(CalibrationCubes)[name] for name in _CUBES
    }
    for title, keys in homes.items():
        yield f"## {title}"
        yield from _table("Key", map(_key, keys.values()))


def python() -> Iterator[str]:
    """In the topics of the table of names in api.md."""
    page = Path(__file__).with_name("api.md").read_text(encoding="utf-8")
    for topic, names in re.findall(
        r"^\| \[?([^]|]+).*? \| (`.*) \|$", page.split("## Names in")[1].split("\n##")[0], re.M
    ):
        yield f"## {topic}\n\n```{{eval-rst}}"
        for name in re.findall(r"`(\w+)`", names):
            if inspect.isclass(getattr(jaxrv, name)):
                yield f".. autoclass:: jaxrv.{name}\n   :members:\n"
            else:
                yield f".. autofunction:: jaxrv.{name}\n"
        yield "```\n"
    yield "## Kernels\n\n```{eval-rst}"
    yield from (f".. autofunction:: jaxrv_kernels.{name}\n" for name in _KERNELS)
    yield "```"


PAGES = {"reference/flags": flags, "reference/campaign-keys": campaign_keys, "reference/python": python}
