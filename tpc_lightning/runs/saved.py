"""The checkpoint that a run starts from, and the classes that its config may name."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from tpc_lightning.base.errors import InputError
from tpc_lightning.results import checkpoints

from .config_files import dotted

# Settings whose value may name a class, which parsing would import.
_CLASS_KEYS = {
    "class_path", "model", "memory", "rule", "activation", "data", "trainer", "callbacks", "logger", "plugins",
    "profiler", "strategy", "accelerator",
}  # fmt: skip
_TRUSTED = re.compile(
    r"[\w-]+|tpc_lightning(\.\w+)+"
    r"|lightning\.pytorch\.(\w+\.)+(EarlyStopping|ModelCheckpoint|Timer|CSVLogger|TensorBoardLogger|WandbLogger)"
)


@dataclass(frozen=True)
class SavedRun:
    path: str
    contents: dict[str, Any]

    @classmethod
    def read(cls, path: str) -> "SavedRun":
        return cls(path, checkpoints.read(path))

    def without_tensors(self) -> "SavedRun":
        return SavedRun(self.path, {key: value for key, value in self.contents.items() if key != "state_dict"})

    def has_settings(self, record: dict[str, Any], section: str = "") -> bool:
        """Whether its run had this config, or this section of it, apart from keys that came with a later release."""
        own = {key: value for key, value in dotted(self.contents.get("config", {})).items() if key.startswith(section)}
        return "config" in self.contents and own.items() <= dotted(record).items()

    def trusted_config(self, users_words: str) -> dict[str, Any]:
        """A checkpoint never imports code by itself: the user must have named each class that is not ours."""
        config, supplied = self.contents.get("config", {}), set(re.findall(r"[\w.]+", users_words))
        for key, name in _class_names(config):
            if not _TRUSTED.fullmatch(name) and name not in supplied:
                raise InputError(
                    f"{self.path} needs the class {name}, and a checkpoint never imports code; "
                    f"if you trust it, add --{key} {name}, or --config with the run's config.yaml."
                )
        return config


def _class_names(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _class_names(item, f"{key}.{name}" if key else str(name))
    elif isinstance(value, list):
        for item in value:
            yield from _class_names(item, key)
    elif isinstance(value, str) and key.rpartition(".")[2].rstrip("+") in _CLASS_KEYS:
        yield key.removesuffix(".class_path").replace(".init_args", ""), value
