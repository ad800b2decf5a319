"""Choosing the command. Nothing heavy is imported before that is known."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from tpc_lightning import __version__
from tpc_lightning.base.console import show_notes_plainly
from tpc_lightning.base.errors import InputError, users_error

from .commands import COMMANDS

_HELP = """usage: python -m tpc_lightning COMMAND [--help] ...

Sequential memory with temporal predictive coding.

commands:
{commands}

To start: python -m tpc_lightning fit --config quickstart"""


def main(args: Sequence[str] | None = None) -> int:
    command, *rest = (sys.argv[1:] if args is None else args) or ["--help"]
    if command in ("-h", "--help"):
        print(_HELP.format(commands="\n".join(f"  {name:<11}{line}" for name, line in COMMANDS.items())))
        return 0
    if command == "--version":
        print(__version__)
        return 0
    show_notes_plainly()
    _let_idle_threads_sleep()
    try:
        if command not in COMMANDS:
            raise InputError(f"There is no command {command!r}; start with one of {', '.join(COMMANDS)}.")
        status: int = import_module(f".{command}", __package__).main(rest)
        return status
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return 130
    except Exception as error:
        if (cause := users_error(error)) is None:
            raise
        print(f"error: {cause}", file=sys.stderr)
        return 2


def _let_idle_threads_sleep() -> None:
    """torch's threads spin for milliseconds after each operation, on cores that another run may need.

    OpenMP reads these when torch is first imported.
    """
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "1000")
        os.environ.setdefault("KMP_BLOCKTIME", "0")
