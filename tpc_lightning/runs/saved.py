"""The checkpoint that a run starts from, and the classes that its config may name."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tpc_lightning.base.errors import InputError
from tpc_lightning.layers.part import Part
from tpc_lightning.layers.slots import PAPERS
from tpc_lightning.results import checkpoints

from .config_files import dotted, with_schedule_linked
from .launch import LAUNCH_KEYS, for_this_launch

# Settings whose value may name a class, which parsing would import.
_CLASS_KEYS = {
    "class_path", "model", "model_class", "lr_scheduler", "memory", "rule", "activation", "data", "trainer",
    "callbacks", "logger", "plugins", "profiler", "strategy", "accelerator", *PAPERS,
    "scale_fn", "avg_fn", "multi_avg_fn",
}  # fmt: skip
_RULE_OF_A_MATRIX = re.compile(r"\brule\.(?!.*init_args)")
_TRUSTED = re.compile(
    r"[\w-]+|tpc_lightning(\.\w+)+"
    r"|lightning\.pytorch\.(\w+\.)+(EarlyStopping|ModelCheckpoint|Timer|CSVLogger|TensorBoardLogger|WandbLogger"
    r"|LearningRateMonitor|ReduceLROnPlateau|(EMA)?WeightAveraging)"
    # The other schedulers take functions, which a config names by their import paths.
    r"|torch\.optim\.lr_scheduler\.((Step|MultiStep|Constant|Linear|Exponential|Polynomial|CosineAnnealing|OneCycle)LR"
    r"|CyclicLR|CosineAnnealingWarmRestarts|ReduceLROnPlateau)"
)


@dataclass(frozen=True)
class SavedRun:
    path: str
    contents: dict[str, Any]
    stamp: tuple[int, int] | None = None

    @classmethod
    def read(cls, path: str) -> "SavedRun":
        stamp = _stamp(path)
        return cls(path, checkpoints.read(path), stamp)

    def was_replaced(self) -> bool:
        return self.stamp != _stamp(self.path)

    def without_tensors(self) -> "SavedRun":
        return replace(self, contents={key: value for key, value in self.contents.items() if key != "state_dict"})

    def changed_settings(self, record: dict[str, Any], also_new: bool = False) -> list[str]:
        """Return the keys whose values differ from the checkpoint's, apart from the devices and `test_after_fit`.

        Keys that came with a later release count only with `also_new`, and then if they are set.
        """
        own, now = dotted(self.contents.get("config", {})), dotted(record)
        changed = [key for key, value in own.items() if key not in now or now[key] != value]
        changed += [key for key, value in now.items() if also_new and key not in own and value]
        return [key for key in changed if key not in (*LAUNCH_KEYS, "test_after_fit")]

    def has_settings(self, record: dict[str, Any]) -> bool:
        return "config" in self.contents and not self.changed_settings(record)

    def trusted_config(self, users_words: str) -> dict[str, Any]:
        """Return the checkpoint's config, and refuse any untrusted class in it that the user has not named.

        A checkpoint never imports code by itself.
        """
        config, supplied = self.contents.get("config", {}), set(re.findall(r"[\w.]+", users_words))
        for key, name in untrusted_classes(config):
            if name not in supplied:
                by_name = "" if key.endswith(".layers") else f"--{key} {name}, or "  # a list takes more than a name
                raise InputError(
                    f"{self.path} needs the class {name}, and a checkpoint never imports code; "
                    f"if you trust it, add {by_name}--config with the run's config.yaml."
                )
        return config and with_schedule_linked(config) | {"trainer": for_this_launch(config.get("trainer", {}))}


def untrusted_classes(config: dict[str, Any]) -> list[tuple[str, str]]:
    """List the key and the name of each class in a config that only the user may ask to import."""
    return [(key, name) for key, name in _class_names(config) if not _is_trusted(key, name)]


def _is_trusted(key: str, name: str) -> bool:
    if (slot := key.rpartition(".")[2]) in PAPERS:  # a short name would find any module that has been imported
        kinds = Part.built_in[slot]
        return name in [
            *kinds,
            *(
                f"{home}.{kind.__name__}"
                for kind in kinds.values()
                for home in (kind.__module__, "tpc_lightning.parts")
            ),
        ]
    return _TRUSTED.fullmatch(name) is not None


def _stamp(path: str) -> tuple[int, int] | None:
    with suppress(OSError):
        status = Path(path).stat()
        return status.st_ino, status.st_mtime_ns
    return None


def _class_names(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _class_names(item, f"{key}.{name}" if key else str(name))
    elif isinstance(value, list):
        for item in value:
            yield from _class_names(item, key)
    elif isinstance(value, str) and (
        key.rpartition(".")[2].rstrip("+") in _CLASS_KEYS or _RULE_OF_A_MATRIX.search(key)
    ):
        yield key.removesuffix(".class_path").replace(".init_args", ""), value
