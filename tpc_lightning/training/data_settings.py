"""The preprocessing that a memory takes from its data module, checked against the data that it already holds."""

import json
from typing import Any

from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.preprocessing import Preprocessing


def check_columns(memory: Memory, data: Any) -> None:
    known, alphabet = memory.preprocessing.get("alphabet"), getattr(data, "preprocessing", {}).get("alphabet")
    if known and alphabet and known != alphabet:
        raise InputError(
            f"The memory holds the symbols {known[1:]!r}, but the text has {alphabet[1:]!r}; start a new run."
        )
    known, given = (one.get("characters") for one in (memory.preprocessing, getattr(data, "preprocessing", {})))
    if known and given and known != given:
        raise InputError(
            "The memory knows other characters than the text has; "
            'give the data module characters=memory.preprocessing["characters"].'
        )
    walked, walks = (one.get("walk_table") for one in (memory.preprocessing, getattr(data, "preprocessing", {})))
    for kind in ("views", "moves"):
        if walked and walks and walked[kind] != walks[kind]:
            raise InputError(
                f"The memory knows the {kind} {walked[kind]}, but the data has {walks[kind]}; start a new run."
            )
    stored, given = memory.preprocessing.get("columns"), getattr(data, "preprocessing", {}).get("columns")
    if stored and given and stored not in (given, data.preprocessing.get("chosen_columns")):
        raise InputError(
            f"The memory holds the columns {stored}, but the data has {given}; "
            f"choose and order them with --data.columns '{json.dumps(stored, ensure_ascii=False)}'."
        )


def take_data_settings(memory: Memory, data: Any, snap: str | None) -> None:
    """Record how a data module reads its files, so that `recall` can treat a cue alike. `snap` may be "auto"."""
    now: Preprocessing = getattr(data, "preprocessing", Preprocessing()).copy()
    before, blank = memory.preprocessing, memory.blank
    if before and not blank:
        now["columns"] = now.get("columns") or before.get("columns")
        if now.get("snap") != before.get("snap"):  # snapping would spoil the part that is off the grid
            now["snap"] = None
    memory.preprocessing = before | now
    if snap != "auto":
        memory.preprocessing["snap"] = snap
    if getattr(data, "needs_float64", False) and blank:
        memory.double()
    # Stored weights are tied to the units that they were learned in.
    if (statistics := getattr(data, "statistics", None)) and blank and memory.standardizes:
        memory.standardize(*statistics)
    elif getattr(data, "standardize", "auto") is False and blank:
        memory.keep_units()
    if (statistics := getattr(data, "control_statistics", None)) and blank and memory.control_width:
        memory.standardize_controls(*statistics)


def standardized(data: Any) -> list[Tensor]:
    """Return a data module's stored sequences, standardized as a new memory would learn them."""
    if not (statistics := data.statistics):
        return list(data.stored)
    mean, deviation = statistics
    return [(one - mean) / deviation.where(deviation > 0, 1) for one in data.stored]
