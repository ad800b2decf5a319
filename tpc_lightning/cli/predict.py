"""`predict`: write a checkpoint's recalls to files."""

from collections.abc import Sequence

from .running import run_and_report


def main(args: Sequence[str]) -> int:
    return run_and_report("predict", args)
