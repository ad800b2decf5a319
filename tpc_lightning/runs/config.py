"""A run's config: checked against the constructors' signatures, with errors of one line."""

import json
import logging
import pkgutil
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import lightning.pytorch as pl
import torch
from jsonargparse import ArgumentError, Namespace, set_parsing_settings
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from omegaconf.errors import OmegaConfBaseException
from torch.optim.lr_scheduler import LRScheduler

from tpc_lightning.base.errors import InputError, warn_idle, without_idle_settings
from tpc_lightning.callbacks.wandb_session import WandbSettings
from tpc_lightning.core.learner_choice import warn_of_idle_learning
from tpc_lightning.results import (
    checkpoints,
    registry,  # noqa: F401  (so that short names find them)
)
from tpc_lightning.training.metric_names import check_monitored
from tpc_lightning.training.module import MemoryModule
from tpc_lightning.training.rates import Schedule

from .choices import choose, leaves_choices
from .config_errors import one_line
from .config_files import read_yaml, shipped_configs
from .data_outline import frame_shape_of
from .idle_settings import warnings_only_of_own_settings
from .layering import keep_text_whole, known_keys, parse_layers, with_its_file
from .module_class import CLASS_KEY, flattened, module_class
from .saved import SavedRun
from .suggestions import SUGGESTED, giving_way, settings_in

TRAINER_DEFAULTS = {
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
    """When to save last.ckpt, besides at the end and on Ctrl-C or a signal such as SIGTERM.

    Args:
        every_n_epochs: After every this many epochs.
        every_seconds: Once this long has passed since the last save.
        best: Also keep the checkpoint with the lowest offline error, as best.ckpt.
        restart_best: Let a resume go on without a best.ckpt that is lost.
    """

    every_n_epochs: int | None = None
    every_seconds: float | None = 60.0
    best: bool = False
    restart_best: bool = False


@dataclass
class StoppingSettings:
    """When to end a fit before trainer.max_epochs.

    Args:
        patience: Once this many validations in a row fail to beat the best of monitor. With no monitor, once as many
            show no progress, or the error is negligible. null is never.
    """

    patience: int | None = None


@dataclass
class ChoiceSettings:
    """Which memory a fit takes, which weights it keeps as its best, and whether it tests them.

    Args:
        monitor: The metric by which best.ckpt is kept, such as heldout/mse_online. stopping.patience then counts by it.
        monitor_mode: Whether its best is min or max. auto is max for an accuracy, PSNR or SSIM.
        test_after_fit: End the fit with a test of best.ckpt, or else of the last weights.
        choose_memory: Where a single layer cannot hold the data, take a memory that can.
    """

    monitor: str | None = None
    monitor_mode: Literal["auto", "min", "max"] = "auto"
    test_after_fit: bool = False
    choose_memory: bool = False


class RunConfig(LightningCLI):
    """Settings from layers of nested or dotted keys, of which later ones win.

    Classes are made only on request, so that settings can be checked at no cost.

    Attributes:
        saved: The checkpoint that `ckpt_path` names. Its config lies beneath the layers.
    """

    command = "fit"
    saved: SavedRun | None = None

    def __init__(self, *layers: Mapping[str, Any]) -> None:
        self.module_class = module_class(self.read_layers(layers))
        _quieten_lightning()
        set_parsing_settings(omegaconf_absolute_to_relative_paths=True)
        keep_text_whole()
        super().__init__(
            self.module_class,
            pl.LightningDataModule,
            subclass_mode_data=True,
            args={},
            run=False,
            seed_everything_default=0,
            trainer_defaults=TRAINER_DEFAULTS,
            parser_kwargs={
                "parser_mode": "omegaconf+",
                "prog": f"python -m tpc_lightning {self.command}",
                "exit_on_error": False,
                "allow_abbrev": False,
            },
            auto_configure_optimizers=False,
            save_config_callback=None,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        if "model.memory" in known_keys(parser):  # a subclass may make its own
            parser.link_arguments("data", "model.memory.init_args.frame_shape", frame_shape_of, "instantiate")
        parser.add_argument(f"--{CLASS_KEY}", type=str | None)
        parser.add_lr_scheduler_args((LRScheduler,))
        parser.add_class_arguments(ChoiceSettings, instantiate=False)
        parser.add_class_arguments(WandbSettings, "wandb")
        parser.add_class_arguments(CheckpointSettings, "checkpoint")
        parser.add_class_arguments(StoppingSettings, "stopping")
        parser.add_argument("--ckpt_path", type=str | None)

    def read_layers(self, layers: Sequence[Mapping[str, Any]]) -> str | None:
        """Collect the layers of settings, and return the model's class, which decides what keys the parser has."""
        paths = [layer["ckpt_path"] for layer in layers if "ckpt_path" in layer]
        self.saved = SavedRun.read(str(paths[-1])) if paths and paths[-1] else None
        given = [part for layer in layers for part in with_its_file(layer)]
        flat = list(map(flattened, [self.saved.trusted_config(repr(given)) if self.saved else {}, *given]))
        suggested = [layer.pop(SUGGESTED, None) for layer in flat]
        self._layers = [
            giving_way(layer, suggested[at], settings_in(*flat[at + 1 :])) if suggested[at] else layer
            for at, layer in enumerate(flat)
        ]
        return next((layer[CLASS_KEY] for layer in reversed(self._layers) if CLASS_KEY in layer), None)

    def read_settings(self, parser: LightningArgumentParser) -> Namespace:
        return parse_layers(parser, self._layers)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        with errors_of_one_line(parser):
            self.config = self.read_settings(parser)
        # With no seed, a run could be neither repeated nor resumed, and ranks would draw different data.
        if (seed := self.config.seed_everything) is not True and (seed is False or not 0 <= seed < 2**32):
            raise InputError(f"seed_everything is {seed}; set it to a whole number from 0 to {2**32 - 1}.")
        check_monitored(self.config.monitor or "")

    @property
    def root(self) -> Path:
        """The folder in which each run makes its own folder."""
        return Path(self.config.trainer.default_root_dir or "").expanduser()

    def instantiate_classes(self) -> None:
        """Do nothing. LightningCLI calls this at once, but `instantiate` does the work later."""

    def instantiate(self) -> Namespace:
        """Build the model, the data module and the trainer's arguments."""
        with warnings_only_of_own_settings(self.record, self.inherited_configs):
            made = self.parser.instantiate(self._decided_by_data())
            given = {"patience": made.stopping.patience, "shuffle": self.config.get("data.init_args.shuffle", False)}
            warn_of_idle_learning(made.model.learner, given)
            if self.config.get("data.init_args.standardize") is True and not made.model.memory.standardizes:
                warn_idle("standardize", "under a likelihood other than gaussian")
        if scheduler := made.get("lr_scheduler"):
            arguments = scheduler.init_args.as_dict() if "init_args" in scheduler else {}
            made.model.rate_schedule = Schedule(pkgutil.resolve_name(scheduler.class_path), arguments)
        return made

    def inherited_configs(self) -> list[dict[str, Any]]:
        """Return the configs whose values the user has not chosen for this run.

        These include every shipped config, since layers do not tell which one they hold.
        """
        return [self.saved.contents.get("config", {}) if self.saved else {}, *map(read_yaml, self._inherited_files())]

    def _inherited_files(self) -> list[Path]:
        return list(shipped_configs().values())

    def _decided_by_data(self) -> Namespace:
        """Return the config with the settings that it leaves to the data filled in. `self.config` gets them too."""
        model = self.config.get("model", Namespace())
        if self.saved and "init_from" in model:  # its weights replace any that its run started from
            model.init_from = None
        if not leaves_choices(self.config):
            return self.config
        data = self.parser.instantiate(Namespace(data=self.config.data), instantiate_groups=False).data
        start = self.saved.contents if self.saved else (path := model.get("init_from")) and checkpoints.read(path)

        def make_module(**changes: Any) -> MemoryModule:
            config = self.config.clone()
            config.data = data
            config.model.update(Namespace(**changes))
            with torch.random.fork_rng(devices=[]), without_idle_settings():
                module: MemoryModule = self.parser.instantiate(config).model
            return module

        choose(self.config, data, start["tpc"] if start else None, make_module)
        config = self.config.clone()
        config.data = data  # so that its files are read once
        return config

    def record(self) -> dict[str, Any]:
        """Return the whole config as plain values, with absolute paths, so that it repeats the run from any folder."""
        dumped = self.parser.dump(self.config, format="json", skip_unset=False, skip_validation=True)
        config: dict[str, Any] = json.loads(dumped)
        config.pop("ckpt_path", None)
        config["checkpoint"].pop("restart_best")  # it holds for one resume
        data = config["data"].get("init_args", {})
        for settings, key in [
            (data, "root"),
            (data, "path"),
            (data, "test_path"),
            (config.setdefault("model", {}), "init_from"),
        ]:
            if (value := settings.get(key)) and isinstance(value, str | list):
                settings[key] = [_absolute(one) for one in value] if isinstance(value, list) else _absolute(value)
        return config


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().absolute())


@contextmanager
def errors_of_one_line(parser: LightningArgumentParser) -> Iterator[None]:
    try:
        yield
    except ArgumentError as error:
        raise InputError(one_line(str(error), known_keys(parser))) from None
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key} cannot be resolved: {str(error).splitlines()[0]}.") from None


def _quieten_lightning() -> None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", message=".*in eval mode at the start")  # a module in a slot is so on purpose
    warnings.filterwarnings("ignore", message=".*LeafSpec.*")  # Lightning's own use of torch
