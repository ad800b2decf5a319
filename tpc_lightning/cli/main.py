"""Choosing the command. Nothing heavy is imported before that is known."""

import sys
from collections.abc import Sequence
from importlib import import_module

from tpc_lightning import __version__
from tpc_lightning.base.console import show_notes_plainly
from tpc_lightning.base.errors import InputError

# The module that runs each command, and its line in the help.
COMMANDS = {
    "fit": ("..runs.run", "Memorize sequences, and track their recall."),
    "validate": ("..runs.run", "Recall the stored sequences from a checkpoint."),
    "test": ("..runs.run", "Recall unseen sequences from a checkpoint."),
    "predict": ("..runs.run", "Write a checkpoint's recalls to files."),
    "recall": ("recall", "Replay a checkpoint from a cue in a file."),
    "compare": ("compare", "Run each kind of memory on the same sequences."),
    "sweep": ("sweep", "Run the fits of a W&B sweep file, on several workers."),
    "reproduce": ("reproduce", "Run the experiments of the paper."),
}

_HELP = """usage: python -m tpc_lightning COMMAND [--help] ...

Sequential memory with temporal predictive coding.

commands:
{commands}

To start: python -m tpc_lightning fit --config quickstart"""


def main(args: Sequence[str] | None = None) -> int:
    command, *rest = (sys.argv[1:] if args is None else args) or ["--help"]
    if command in ("-h", "--help"):
        print(_HELP.format(commands="\n".join(f"  {name:<11}{line}" for name, (_, line) in COMMANDS.items())))
        return 0
    if command == "--version":
        print(__version__)
        return 0
    show_notes_plainly()
    try:
        if command not in COMMANDS:
            raise InputError(f"There is no command {command!r}; start with one of {', '.join(COMMANDS)}.")
        status: int = import_module("." + COMMANDS[command][0].removeprefix("."), __package__).main(command, rest)
        return status
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return 130
    except Exception as error:
        if (cause := users_error(error)) is None:
            raise
        print(f"error: {cause}", file=sys.stderr)
        return 2


def users_error(error: BaseException | None) -> InputError | None:
    """The user's own mistake, if that is what a library has wrapped in its exception."""
    while error is not None and not isinstance(error, InputError):
        error = error.__cause__
    return error
