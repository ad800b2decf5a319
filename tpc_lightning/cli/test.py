"""`test`: recall unseen sequences from a checkpoint."""

from collections.abc import Sequence

from .running import run_and_report


def main(args: Sequence[str]) -> int:
    return run_and_report("test", args)
