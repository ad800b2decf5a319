"""Optuna's journal file, which a full disk or a crash can leave with half a line."""

import json
import os
from pathlib import Path
from typing import Any

from filelock import FileLock
from optuna.storages.journal import JournalFileBackend, JournalStorage

from tpc_lightning.base.errors import warn
from tpc_lightning.base.files import freeze, replacing, unused_name

#: How long a worker waits for another's turn.
LOCK_SECONDS = 120


class _MendingBackend(JournalFileBackend):
    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        _drop_torn_end(Path(self._file_path))  # another worker may have left one
        super().append_logs(logs)


def open_journal(path: Path) -> JournalStorage:
    """Open the journal, and repair any damage. Only one process at a time may open or use it."""
    if path.is_file():
        _drop_torn_end(path)
        _drop_damage(path)
    # Optuna's own lock is a file, which a killed worker would leave behind.
    lock: Any = FileLock(path.with_name(".journal.lock"), LOCK_SECONDS)
    return JournalStorage(_MendingBackend(str(path), lock))


def _drop_torn_end(path: Path) -> None:
    with path.open("rb+") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
        if file.read() not in (b"", b"\n"):
            file.truncate(path.read_bytes().rfind(b"\n") + 1)


def _drop_damage(path: Path) -> None:
    """Cut the journal at its first damaged entry, since each builds on the earlier ones.

    What the lost ones said is read again from the trials' folders.
    """
    lines = path.read_bytes().splitlines(keepends=True)
    if (first := next((at for at, line in enumerate(lines) if not _is_entry(line)), None)) is not None:
        freeze(path, kept := unused_name(path, "damaged"))
        with replacing(path) as partial:
            partial.write_bytes(b"".join(lines[:first]))
        warn(f"{path} is damaged from line {first + 1} on, and is kept as {kept.name}; the sweep goes on.")


def _is_entry(line: bytes) -> bool:
    try:
        return "op_code" in json.loads(line)
    except (ValueError, TypeError):
        return False
