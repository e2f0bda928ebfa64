"""Flags made from the settings that campaigns share with the command line."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from dataclasses import replace
from functools import partial
from typing import Any

from jaxrv.campaign import values
from jaxrv.campaign.options import Option, Options


def add_flags(parser: ArgumentParser, title: str, options: Options) -> None:
    group = parser.add_argument_group(title)
    for name, option in options.items():
        flag, text = f"--{name.replace('_', '-')}", option.help + _default(option)
        if option.convert is values.boolean:
            group.add_argument(
                flag,
                action=BooleanOptionalAction if option.default is not False else "store_true",
                default=None,
                help=text,
            )
        elif option.convert is values.place:
            number = partial(_parse, replace(option, convert=values.number))
            group.add_argument(flag, nargs=2, type=number, metavar=tuple(option.metavar.split()), help=text)
        else:
            action = "extend" if option.convert is values.files else "store"
            group.add_argument(
                flag, action=action, type=partial(_parse, option), metavar=option.metavar, help=text
            )


def given(args: Namespace, options: Options) -> dict[str, Any]:
    """The settings whose flags were typed."""
    return {name: getattr(args, name) for name in options if getattr(args, name, None) is not None}


def _parse(option: Option, text: str) -> Any:
    try:
        return option.convert(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def _default(option: Option) -> str:
    if option.default is True:
        return " (default: on)"
    if not option.default:
        return ""
    parts = option.default if isinstance(option.default, tuple) else [option.default]
    return f" (default: {':'.join(part if isinstance(part, str) else f'{part:g}' for part in parts)})"
