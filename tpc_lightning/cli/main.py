"""The entry point, which chooses the command. Nothing heavy is imported before that is known."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from tpc_lightning import __version__
from tpc_lightning.base.console import show_notes_plainly
from tpc_lightning.base.errors import InputError, in_one_line, machine_fault, users_error
from tpc_lightning.base.imports import quick_imports
from tpc_lightning.base.signals import accept_signals
from tpc_lightning.base.streams import outlive_closed_output

from .commands import COMMANDS

_HELP = """usage: python -m tpc_lightning COMMAND [--help] ...

Sequential memory with temporal predictive coding.

commands:
{commands}

To start: python -m tpc_lightning fit --config quickstart"""


def main(args: Sequence[str] | None = None) -> int:
    outlive_closed_output()
    command, *rest = (sys.argv[1:] if args is None else args) or ["--help"]
    if command in ("-h", "--help"):
        print(_HELP.format(commands="\n".join(f"  {name:<11}{line}" for name, line in COMMANDS.items())))
        return 0
    if command == "--version":
        print(__version__)
        return 0
    show_notes_plainly()
    accept_signals()
    _let_idle_threads_sleep()
    try:
        if command not in COMMANDS:
            raise InputError(f"There is no command {command!r}; start with one of {', '.join(COMMANDS)}.")
        with quick_imports():
            module = import_module(f".{command}", __package__)
        status: int = module.main(rest)
        return status
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return 130
    except Exception as error:
        if not (users_error(error) or machine_fault(error)):
            raise
        print(f"error: {users_error(error) or in_one_line(error)}", file=sys.stderr)
        return 2


def _let_idle_threads_sleep() -> None:
    """Keep torch's threads from spinning for milliseconds after each operation, on cores that another run may need.

    OpenMP reads these when torch is first imported.
    """
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "1000")
        os.environ.setdefault("KMP_BLOCKTIME", "0")
