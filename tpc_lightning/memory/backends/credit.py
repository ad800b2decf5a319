"""From each frame's signals to the parts that learn from them, through traces where there are any."""

from collections import defaultdict
from collections.abc import Mapping

from tpc_lightning.memory.records import Signal
from tpc_lightning.memory.traces import SynapseTraces

from .rule_updates import GradientSum, Update


class Credit:
    """Holds what frames have taught until the weights change. Gradients are summed at once, and so take no room."""

    def __init__(self, updates: Mapping[str, Update], traces: Mapping[str, SynapseTraces]) -> None:
        self.updates, self.traces = updates, traces
        self._waiting: dict[str, list[tuple[Signal, int]]] = defaultdict(list)

    def take_frame(self, signals: Mapping[str, Signal], rows: int) -> None:
        """`rows` are those of all ranks. With none, the frame is not learned, and only moves the traces on."""
        for name, signal in signals.items():
            if name in self.traces:
                self.take_traced(name, Signal(signal.error[None], signal.activity[None]), rows)
            elif rows:
                self.take(name, signal, rows)

    def take(self, name: str, signal: Signal, rows: int) -> None:
        """For a part with no traces."""
        if isinstance(update := self.updates.get(name), GradientSum):
            update.add(update.part.gradients(signal), rows)
        elif update:
            self._waiting[name].append((signal, rows))

    def take_traced(self, name: str, frames: Signal, rows: int) -> None:
        """For a part with traces, from signals of (time, batch, width)."""
        if isinstance(update := self.updates.get(name), GradientSum):
            gradients = self.traces[name].gradients(frames)
            if rows:
                update.add(gradients, rows)

    def change_weights(self) -> None:
        for name, update in self.updates.items():
            if isinstance(update, GradientSum):
                update.apply()
            elif name in self._waiting:
                update(*zip(*self._waiting.pop(name), strict=True))
