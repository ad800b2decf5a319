"""LightningCLI, set up to parse and instantiate for us, with errors of one line."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import Namespace, set_parsing_settings
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from ..callbacks.tracking import WandbSettings
from ..configuration import suggestion
from ..datamodules import SequenceDataModule
from ..memory import hopfield  # noqa: F401  (a class must be imported to be found by its short name)
from ..memory.errors import InputError
from ..module import MemoryModule

_TRAINER_DEFAULTS = {
    "devices": 1,
    "max_epochs": 100,
    "default_root_dir": "runs",
    "logger": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,
}


@dataclass
class CheckpointSettings:
    """When to save last.ckpt, besides at the end and on SIGTERM or Ctrl-C.

    Args:
        every_n_epochs: After every this many epochs.
        every_seconds: At the first epoch's end that is this long after the last save.
    """

    every_n_epochs: int | None = None
    every_seconds: float | None = 60.0


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(self._one_line(message))

    def _one_line(self, message: str) -> str:
        """jsonargparse lists every type that it tried. Keep the keys, and what was wrong with the last."""
        keys = re.findall(r'Parser key "([^"]+)"', message)
        unknown = re.search(
            r"(?:Option|Key|key) '([^']+)' is not (?:accepted|expected)|[Uu]nrecognized arguments: -*([^\s=]+)|does not accept option '([^']+)'",
            message,
        )
        if unknown:
            key = next(filter(None, unknown.groups()))
            inside = ".".join(dict.fromkeys(keys)).replace(".init_args", "")
            group = re.search(r"Group '([^']+)'", message)
            key = ".".join(filter(None, [inside or (group and group[1]), key]))
            known = [
                action.dest for action in self._actions if action.dest.rpartition(".")[0] == key.rpartition(".")[0]
            ]
            if known and not inside:
                return f"There is no setting {key}; {suggestion(key, known)}"
            return f"There is no setting {key}; --print_config lists those that there are."
        if keys and (value := re.search(r"(?:Given value|Got value): (.*)", message)):
            key = ".".join(dict.fromkeys(keys)).replace(".init_args", "")
            wanted = dict.fromkeys(re.findall(r"Expected an? (?:<class ')?([\w.\[\]', ]+?)'?>?(?:\.|\n|$)", message))
            if wanted:
                return (
                    f"{key} is {value[1]}; set it to a value of type {' or '.join(wanted).replace('NoneType', 'null')}."
                )
        return " ".join(message.split())[:400]


class ParsedRun(LightningCLI):
    """Parses on construction. Classes are made only on request, so that settings can be checked at no cost."""

    def __init__(self, command: str, args: Sequence[str]) -> None:
        set_parsing_settings(omegaconf_absolute_to_relative_paths=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "LightningCLI's args parameter")
            super().__init__(
                MemoryModule,
                SequenceDataModule,
                subclass_mode_data=True,
                args=list(args),
                run=False,
                seed_everything_default=0,
                trainer_defaults=_TRAINER_DEFAULTS,
                parser_class=_Parser,
                parser_kwargs={"parser_mode": "omegaconf+", "prog": f"python -m tpc_lightning {command}"},
                auto_configure_optimizers=False,
                save_config_callback=None,
                load_from_checkpoint_support=False,
            )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("data.frame_shape", "model.memory.init_args.frame_shape", apply_on="instantiate")
        parser.add_class_arguments(WandbSettings, "wandb")
        parser.add_class_arguments(CheckpointSettings, "checkpoint")
        parser.add_argument(
            "--ckpt_path",
            type=str | None,
            help="A checkpoint. Its config is the base, and arguments win over it.",
        )

    def instantiate_classes(self) -> None:
        """LightningCLI calls this at once; `instantiate` does the work later."""

    def instantiate(self) -> Namespace:
        """The model, the data, and the trainer's arguments."""
        return self.parser.instantiate(self.config)

    def record(self) -> dict[str, Any]:
        """The whole config as plain values, with absolute paths, so that it repeats the run from any folder."""
        config: dict[str, Any] = yaml.safe_load(self.parser.dump(self.config, skip_unset=False, format="yaml"))
        config.pop("ckpt_path", None)
        data = config["data"].get("init_args", {})
        for settings, key in [
            (data, "root"),
            (data, "path"),
            (data, "test_path"),
            (config["model"], "init_from"),
        ]:
            if value := settings.get(key):
                settings[key] = [_absolute(one) for one in value] if isinstance(value, list) else _absolute(value)
        return config


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().absolute())
