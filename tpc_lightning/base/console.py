"""What the commands show on screen."""

import sys
import warnings
from typing import TYPE_CHECKING, Any

from .errors import TPCWarning

if TYPE_CHECKING:
    from rich.progress import Progress


def progress_bar() -> "Progress":
    """Its tasks take a `note`, which is shown as plain text."""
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


def show_notes_plainly() -> None:
    """Print our warnings as one line, without the file and the source that Python adds."""
    original = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if issubclass(category, TPCWarning):
            print(f"note: {message}", file=sys.stderr)
        else:
            original(message, category, *args, **kwargs)

    warnings.showwarning = show
