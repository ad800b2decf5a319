"""The help of the commands that take a config. It has the keys of the memory and the data that the arguments choose."""

import json
import pkgutil
import shutil
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from tpc_lightning import datamodules
from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.callbacks.wandb_session import WandbSettings
from tpc_lightning.models.tpc import TPC
from tpc_lightning.runs.config import TRAINER_DEFAULTS, CheckpointSettings, ChoiceSettings, StoppingSettings
from tpc_lightning.runs.layering import Key, keys_of
from tpc_lightning.runs.module_class import CLASS_KEY, module_class

from .commands import COMMANDS
from .configs import config_layer

HELP_OPTIONS = ("-h", "--help")
_PROGRAM, _INDENT = "python -m tpc_lightning", 40
_CHECKPOINT = "--ckpt_path runs/NAME/checkpoints/last.ckpt"
_FIT_EXAMPLES = (
    "--config quickstart",
    "--config files_two_layer --data.path walk.mp4",
    "--config mnist --data.length 128 --model.rule exact",
    f"{_CHECKPOINT} --trainer.max_epochs 200",
    "--config series --help",
)
_CHOSEN = "Each key is shown with the value that the other arguments give it, or else with its default."
_UNCHOSEN = (
    "Add --config NAME to choose the memory and the data, and to see their keys and values here. Without it, "
    "each key is shown with its default, and the classes of model.memory and data, which have none, are examples."
)
_GENERAL = {
    "config NAME": f"A YAML file, or a name from `{_PROGRAM} list`. Later arguments win over earlier ones.",
    "ckpt_path FILE": "A checkpoint. Its config is the base, and arguments win over it.",
    "print_config": "Print the whole config, and do nothing else.",
}
# Lightning's own text for these offers choices that are refused here, such as half precision.
_TRAINER = {
    "max_epochs": "The most epochs. An epoch shows each batch of sequences model.repeats times.",
    "check_val_every_n_epoch": "The epochs between two measurements of recall. The last is always measured.",
    "accelerator": "cpu, gpu, or auto, which takes a GPU if there is one.",
    "devices": "How many processes share the work, each with a GPU or a part of the CPU.",
    "precision": "32 or 64.",
    "default_root_dir": "The folder in which each run makes its own.",
}


def help_text(command: str, args: Sequence[str]) -> str:
    """Return a command's help. `args` are the other arguments, whose values stand in place of the defaults."""
    args = [one for one in args if not one.startswith("--print_config")]
    try:
        layer = config_layer(args) if args else {}
    except InputError as error:  # wrong arguments are one reason to ask for help
        warn(f"This is the general help, as the other arguments make no config. {error}")
        layer = {}
    model, data = layer.get("model", {}), layer.get("data") or {}
    memory = model.get("memory") or {}
    memory_class, data_class = _chosen(memory, TPC), _chosen(data, datamodules.FilesDataModule)
    data_classes = ", ".join(name for name in datamodules.__all__ if name != "SequenceDataModule")
    defaults = TRAINER_DEFAULTS | {"check_val_every_n_epoch": 1, "accelerator": "auto", "precision": 32}
    trainer = [Key(name, text, defaults[name]) for name, text in _TRAINER.items()]
    seed = Key("seed_everything", "Picks the sequences as well as the first weights.", 0)

    examples = _FIT_EXAMPLES if command == "fit" else (_CHECKPOINT, f"{_CHECKPOINT} --model.noise 0.1")
    lines = [
        f"usage: {_PROGRAM} {command} [--config NAME] [--ckpt_path FILE] [--KEY VALUE ...]",
        f"\n{COMMANDS[command]}\n\nExamples:",
        *(f"  {_PROGRAM} {command} {example}" for example in examples),
        _heading(_CHOSEN if memory and data else _UNCHOSEN),
        *(_entry(name, text) for name, text in _GENERAL.items()),
        *_entries("", [seed], layer),
        _heading("The model: how it learns and recalls"),
        *_entries("model.", keys_of(module_class(layer.get(CLASS_KEY))), model | {"memory": memory_class.__name__}),
        _entry("model CLASS", "Your own subclass of MemoryModule, as module.Class."),
        _entry("lr_scheduler CLASS", "One of torch's, such as StepLR, with keys such as --lr_scheduler.step_size."),
        _heading(f"The memory: {memory_class.__name__}"),
        *_entries("model.memory.", keys_of(memory_class, skip={"frame_shape"}), memory.get("init_args", {})),
        _heading(f"The data: {data_class.__name__}"),
        _entry(f"data {data_class.__name__}", f"Your own data module, or one of {data_classes}."),
        *_entries("data.", keys_of(data_class), data.get("init_args", {})),
        _heading("The trainer. Other arguments of Lightning's Trainer are set in the same way."),
        *_entries("trainer.", trainer, layer.get("trainer", {})),
        _heading("Choosing an epoch, stopping, checkpoints and Weights & Biases"),
        *_entries("", keys_of(ChoiceSettings), layer),
    ]
    for name, kind in {"stopping": StoppingSettings, "checkpoint": CheckpointSettings, "wandb": WandbSettings}.items():
        lines += _entries(f"{name}.", keys_of(kind), layer.get(name, {}))
    return "\n".join(lines)


def _chosen(section: dict[str, Any], usual: type) -> type:
    return pkgutil.resolve_name(section["class_path"]) if "class_path" in section else usual


def _entries(prefix: str, keys: Iterable[Key], values: dict[str, Any]) -> Iterator[str]:
    for key in keys:
        value = values.get(key.name, key.default)
        shown = value if isinstance(value, str) else json.dumps(value, default=str)
        yield _entry(f"{prefix}{key.name} {shown}", key.text)


def _entry(name: str, text: str) -> str:
    option, margin = f"  --{name}  ", " " * _INDENT
    described = textwrap.fill(text, _width(), initial_indent=margin, subsequent_indent=margin)
    return (option + described[len(option) :] if len(option) <= _INDENT else f"{option.rstrip()}\n{described}").rstrip()


def _heading(text: str) -> str:
    return "\n" + textwrap.fill(text, _width())


def _width() -> int:
    return max(80, min(120, shutil.get_terminal_size((120, 24)).columns))
