"""Building a run's config from a command line."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser

from tpc_lightning.base.errors import InputError
from tpc_lightning.runs.config import RunConfig, errors_of_one_line
from tpc_lightning.runs.config_files import find_config, is_shipped
from tpc_lightning.runs.layering import parse_as_layer
from tpc_lightning.runs.module_class import CLASS_KEY
from tpc_lightning.runs.run import check_checkpoint
from tpc_lightning.runs.saved import SavedRun
from tpc_lightning.runs.suggestions import SUGGESTED

from .arguments import as_arguments, expand_configs, take_option


class CommandLineConfig(RunConfig):
    """A run's config from command-line arguments, which win over any checkpoint's config."""

    def __init__(self, command: str, args: Sequence[str]) -> None:
        self._named = [name for name in take_option(args, "--config", "-c")[0] if not name.lstrip().startswith("{")]
        args, self.suggested = expand_configs(args)
        paths, args = take_option(args, "--ckpt_path")
        self.command = command
        self.saved = SavedRun.read(paths[-1]) if paths and paths[-1] != "null" else None
        if not any(one.startswith("--print_config") for one in args):
            check_checkpoint(command, self.saved)
        self.args = [*as_arguments(self.saved.trusted_config(" ".join(args)) if self.saved else {}), *args]
        super().__init__()

    def read_layers(self, layers: Sequence[Mapping[str, Any]]) -> str | None:
        return next(reversed(take_option(self.args, f"--{CLASS_KEY}")[0]), None)

    def _inherited_files(self) -> list[Path]:
        """Return the shipped configs that the command names, and those that a run wrote."""
        files = (find_config(name).resolve() for name in self._named)
        return [file for file in files if is_shipped(file) or file.with_name("run.json").exists()]

    def read_settings(self, parser: LightningArgumentParser) -> Namespace:
        if not self.args:
            raise InputError("There are no settings; add --config with a file or a shipped name, such as quickstart.")
        return parser.parse_args(self.args)


class _Layer(CommandLineConfig):
    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        with errors_of_one_line(parser):
            self.layer = parse_as_layer(parser, self.args)
        self.config = Namespace(seed_everything=False)  # nothing is run


def config_layer(args: Sequence[str]) -> dict[str, Any]:
    """Return the settings that arguments of `fit` give, as a layer for `RunConfig`. Interpolations stay unresolved."""
    parsed = _Layer("fit", args)
    return parsed.layer | {SUGGESTED: parsed.suggested} | ({"ckpt_path": parsed.saved.path} if parsed.saved else {})
