"""Handling a signal that asks a fit to stop, at a moment when that is safe."""

import math
import signal
import threading
import time
from pathlib import Path
from typing import Any

from tpc_lightning.base.signals import defer, deferred_signal, stop_signals

# How long scoring may go on after a signal: on rank 0, and on the others, which must outlast it.
_GRACE_SECONDS = 2.0, 6.0


class Interrupted(SystemExit):
    """The exit that is raised when a signal stops a fit, after a checkpoint was saved.

    Attributes:
        is_agreed: Whether all ranks stop at this point, as they do at an epoch's end.
    """

    def __init__(self, number: int, path: Path, epoch: int, is_agreed: bool = True, within: bool = False) -> None:
        super().__init__(128 + number)
        self.number, self.is_agreed = number, is_agreed
        when = "within" if within else "after"
        self.message = f"Stopped {when} epoch {epoch}. To go on: python -m tpc_lightning fit --ckpt_path {path}"


class StopRequest:
    """Holds a stop signal until the epoch's end, or lets it interrupt scoring once the weights are saved.

    Attributes:
        number: The signal that has come, or 0.
    """

    def __init__(self) -> None:
        self.number, self._deadline, self._grace = 0, math.inf, 0.0
        self._saved: tuple[Path, int] | None = None

    def listen(self) -> None:
        """Replace Lightning's signal handlers. Lightning restores the user's when the fit ends."""
        self.number, self._saved, self._deadline = deferred_signal(), None, math.inf
        if threading.current_thread() is threading.main_thread():
            for number in stop_signals():
                signal.signal(number, self._note)

    def may_break_in(self, path: Path, epoch: int, is_first_rank: bool) -> None:
        """Let a signal interrupt scoring. This epoch's weights are saved at `path`, and a resume scores them again."""
        self._saved, self._deadline, self._grace = (path, epoch), math.inf, _GRACE_SECONDS[not is_first_rank]
        if self.number:
            self._start_grace()

    def must_wait(self) -> None:
        """Make a signal wait for the epoch's end again, since scoring is over and the weights may change."""
        self._saved = None

    def _start_grace(self) -> None:
        """Start the timer that ends scoring after the grace period.

        Only a signal's handler can break into the main thread's work, so the timer sends the signal again.
        """
        self._deadline = deadline = time.monotonic() + self._grace

        def send_again() -> None:
            if self._saved and self._deadline == deadline:
                signal.raise_signal(self.number)

        timer = threading.Timer(self._grace + 0.01, send_again)
        timer.daemon = True
        timer.start()

    def _note(self, number: int, frame: Any) -> None:
        if time.monotonic() >= self._deadline:  # from the timer
            self._deadline = math.inf
            if self._saved:
                raise Interrupted(self.number, *self._saved, is_agreed=False)
        elif self.number == number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        self.number = number
        defer(number)  # the last epoch may be over
        if self._saved and self._deadline == math.inf:
            self._start_grace()
