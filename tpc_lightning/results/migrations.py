"""Turning the contents of a checkpoint of an earlier format into today's."""

import re
from typing import Any

from tpc_lightning.memory.history import Spans
from tpc_lightning.memory.parts.slots import PAPERS


def migrate(contents: dict[str, Any]) -> None:
    """Fill in, in place, the settings that an earlier release's run had without naming them."""
    header, config = contents["tpc"], contents.get("config", {})
    memory = config.get("model", {}).get("memory") or {}
    if re.fullmatch(r"tpc_lightning(\.\w+)*\.TPC", memory.get("class_path", "")):
        memory["init_args"] = PAPERS | memory.get("init_args", {})
    if header["format_version"] < 3:
        if header["class"] == "Kalman":
            header["arguments"].setdefault("clip", False)
            memory.get("init_args", {}).setdefault("clip", False)
        _keep_reading(header["preprocessing"], config.get("data", {}))
        for name in header.get("history", {}).keys() & {"learned", "validated"}:
            header["history"][name] = _by_video(header["history"][name])


def _keep_reading(preprocessing: dict[str, Any], data: dict[str, Any]) -> None:
    """A run goes on reading its files as it did, though the defaults now read some better."""
    settings, is_files = data.get("init_args", {}), data.get("class_path", "").endswith(".FilesDataModule")
    if is_files or "max_bytes" in settings:
        data["init_args"] = settings = {"scale": True, "as_stored": True} | settings
        if settings.get("columns") is None and not settings.get("bin_width"):
            settings["columns"] = preprocessing.get("columns")
    if "stride" in preprocessing:
        preprocessing.setdefault("as_stored", True)


def _by_video(spans: Spans) -> Spans:
    """UCF101's clips were listed one by one."""
    return {re.sub(r"^(UCF101 .*_g\d+)_c\d+$", r"\1", source): own for source, own in spans.items()}
