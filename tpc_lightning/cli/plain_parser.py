"""The argument parser of the commands that have no config."""

import os
from argparse import ArgumentParser
from collections.abc import Sequence
from typing import Any, NoReturn

from tpc_lightning.base.errors import InputError

from .commands import COMMANDS


class PlainParser(ArgumentParser):
    """An argument parser with one-line errors, whose switches may be followed by true or false, as in `fit`."""

    def __init__(self, command: str, **options: Any) -> None:
        super().__init__(
            f"python -m tpc_lightning {command}",
            description=COMMANDS[command],
            allow_abbrev=False,
            **options,
        )

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        switches = {name for action in self._actions if action.nargs == 0 for name in action.option_strings}
        words: list[str] = []
        for argument in args:
            if argument.startswith("-") and argument not in self._option_string_actions and os.path.lexists(argument):
                argument = f"./{argument}"  # a file whose name looks like an option
            for word in argument.split("=", 1) if argument.partition("=")[0] in switches else [argument]:
                if not (words and words[-1] in switches and word.lower() in ("true", "false")):
                    words.append(word)
                elif word.lower() == "false" and (negative := "--no-" + words.pop()[2:]) in switches:
                    words.append(negative)
        return super().parse_known_args(words, namespace)

    def split_known(self, args: Sequence[str]) -> tuple[list[str], list[str]]:
        """Split arguments into this parser's own and the other options, each of those as --name=value."""
        own, others, remaining = [], [], iter(args)
        for argument in remaining:
            name, equals, _ = argument.partition("=")
            if not name.startswith("--") or name in self._option_string_actions:
                own.append(argument)
            else:
                others.append(argument if equals else f"{name}={next(remaining, '')}")
        return own, others

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}; see {self.prog} --help.")
