"""Progress bars and warnings on the console."""

import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from .errors import TPCWarning

if TYPE_CHECKING:
    from rich.progress import Progress


_QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_LINES = 10.0


def progress_bar() -> "Progress":
    """Make a Rich progress bar on stderr. Its tasks take a `note`, which is shown as plain text."""
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=24),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        progress.TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
        refresh_per_second=4,
    )


@contextmanager
def delayed_progress(label: str, total: int, wanted: bool | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts work done. By default a bar appears after two seconds, if someone can see it."""
    started, done, update = time.monotonic(), 0, None
    with ExitStack() as stack:

        def advance(count: int) -> None:
            nonlocal done, update
            done += count
            if update is None and (wanted or (wanted is None and time.monotonic() - started > _QUIET_SECONDS)):
                from rich.console import Console  # late, so that short work does not pay for the import
                from rich.markup import escape
                from rich.progress import Progress

                console = Console(stderr=True)
                hidden = not (wanted or console.is_terminal or console.is_jupyter)
                bar = stack.enter_context(Progress(console=console, transient=not wanted, disable=hidden))
                update = partial(bar.update, bar.add_task(escape(label), total=total))
            if update is not None:
                update(completed=done)

        advance(0)
        yield advance


@contextmanager
def logged_progress(label: str, total: int, wanted: bool | None = None) -> Iterator[Callable[[int], None]]:
    """Count work as `delayed_progress` does, and print a line now and then to a log file, which cannot show a bar."""
    said_at, done = time.monotonic(), 0
    with delayed_progress(label, total, wanted if total > 1 else False) as move_bar:

        def advance(count: int) -> None:
            nonlocal said_at, done
            done += count
            move_bar(count)
            due = wanted is None and done < total and time.monotonic() - said_at > _SECONDS_BETWEEN_LINES
            if due and sys.stderr and not sys.stderr.isatty():
                said_at = time.monotonic()
                print(f"{label}: {done:,} of {total:,}", file=sys.stderr)

        yield advance


def show_notes_plainly() -> None:
    """Print each of our warnings once, as one line, without the file and the source that Python adds."""
    logging.raiseExceptions = False  # or each line of W&B's debug log prints a traceback when the disk is full
    original, said = warnings.showwarning, set[str]()

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if issubclass(category, TPCWarning):
            if str(message) not in said:
                print(f"note: {message}", file=sys.stderr)
            said.add(str(message))
        else:
            original(message, category, *args, **kwargs)

    warnings.showwarning = show
