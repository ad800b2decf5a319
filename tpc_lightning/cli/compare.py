"""`compare`: run each kind of memory on a config's sequences."""

import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tpc_lightning.base.console import progress_bar
from tpc_lightning.base.errors import InputError, check_count, check_number
from tpc_lightning.base.files import make_folder, new_folder, write_records, write_text
from tpc_lightning.base.folders import check_replaceable, text_of
from tpc_lightning.experiments.workers import one_for_each_gpu
from tpc_lightning.runs.config_files import find_config, read_yaml

from .plain_parser import PlainParser

_PICTURES = {"offline": "compare.png", "noisy": "compare-noisy.png", "masked": "compare-masked.png"}
_FILES = ["settings.yaml", "compare.csv", "by_seed.csv", "lessons.csv", "lessons.png", *_PICTURES.values()]


def main(args: Sequence[str]) -> int:
    options, extra = _parse(args)
    memories = read_yaml(find_config(options.memories, "compare"))
    if options.out:
        _check_folder(Path(options.out))
    import torch
    import yaml

    from tpc_lightning.callbacks.tracking import log_report
    from tpc_lightning.callbacks.wandb_session import announce_mode
    from tpc_lightning.datamodules import SequenceDataModule
    from tpc_lightning.experiments.compare import compare, mean_rows
    from tpc_lightning.experiments.lessons import as_records
    from tpc_lightning.runs.assembly import dataset_name
    from tpc_lightning.runs.trainers import build_trainer
    from tpc_lightning.training.devices import check_device

    from .configs import CommandLineConfig

    parsed = CommandLineConfig("fit", extra)
    config, made = parsed.record(), parsed.instantiate()
    data, trainer = (
        made.data,
        build_trainer(made.trainer.as_dict() | {"devices": 1, "num_nodes": 1}, made.model, made.data),
    )
    if not isinstance(data, SequenceDataModule):
        raise InputError("compare needs all the sequences at once; give it a subclass of SequenceDataModule.")
    check_device(trainer.strategy.root_device, trainer.precision, made.model.memory, data)
    like = torch.zeros(
        0,
        device=trainer.strategy.root_device,
        dtype=torch.float64 if trainer.precision == "64-true" else torch.float32,
    )
    snap = data.preprocessing.get("snap") if config["model"].get("snap") == "auto" else made.model.recall_options.snap
    cue_frames = made.model.recall_options.cue_frames
    label = f"{dataset_name(data).lower()}-compare"
    folder = make_folder(options.out) if options.out else new_folder(trainer.default_root_dir, label)

    announce_mode()
    workers = options.workers or (one_for_each_gpu() if like.device.type == "cuda" else 1)
    rows, pictured, lessons = [], [], []
    with progress_bar() as bar:
        task = bar.add_task("memories", total=len(memories) * options.seeds, note="")
        for number in range(options.seeds):
            seed = (config["seed_everything"] + number) % 2**32
            own = CommandLineConfig("fit", [*extra, f"--seed_everything={seed}"]).instantiate().data if number else data
            cues = options.noise, options.mask, snap
            how = {"cue_seed": number, "workers": workers, "cue_frames": cue_frames, "lessons": options.lessons}
            for entry in compare(own, memories, *cues, like, **how):
                rows.append({"seed": seed} | entry.row)
                if entry.lessons is not None:
                    lessons += [
                        {"seed": seed, "memory": entry.row["memory"]} | one for one in as_records(entry.lessons)
                    ]
                pictured += [] if number else [entry]
                bar.advance(task)
            bar.update(task, completed=len(memories) * (number + 1))
    if not rows:
        raise InputError(f"{options.memories} leaves no memory to compare; add one, or use fewer frames.")
    settings = {name: config[name] for name in ("seed_everything", "data")}
    settings |= {"seeds": options.seeds, "noise": options.noise, "mask": options.mask, "snap": snap}
    settings |= {"lessons": options.lessons, "memories": memories}
    write_text(folder / "settings.yaml", yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))
    write_records(folder / "by_seed.csv", rows)
    write_records(folder / "compare.csv", means := mean_rows(rows))
    if lessons:
        write_records(folder / "lessons.csv", lessons)
    pictures = _draw(folder, data, pictured)
    others = {name: path for name, path in pictures.items() if name != "offline"}
    log_report(folder, made.wandb, settings, means, pictures["offline"], **others)
    _print_table(means, options.seeds)
    print(f"table    {folder / 'compare.csv'}", *(f"picture  {path}" for path in reversed(pictures.values())), sep="\n")
    return 0


def _check_folder(folder: Path) -> None:
    """Refuse to replace files that `compare` did not write. Its folder is known by `settings.yaml`, written first."""
    keys = set(re.findall(r"(?m)^(\w+):", text_of(folder / "settings.yaml")))
    check_replaceable(folder, _FILES, lambda path: {"data", "noise", "memories"} <= keys)


def _parse(args: Sequence[str]) -> tuple[Namespace, list[str]]:
    """Return this command's own options, and the remaining arguments, which are as in `fit`."""
    parser = PlainParser(
        "compare",
        epilog="--config and overrides such as --data.root DIR are as in fit, and choose the sequences.",
    )
    parser.add_argument("--memories", default="memories", help="a file like configs/compare/memories.yaml")
    parser.add_argument(
        "--noise", type=float, default=0.3, help="the deviation of the noisy cue's noise (default: 0.3)"
    )
    parser.add_argument(
        "--mask", type=float, default=1 / 3, help="the share missing from the masked cue (default: a third)"
    )
    parser.add_argument(
        "--seeds", type=int, default=1, help="how many seeds to average, from seed_everything up (default: 1)"
    )
    parser.add_argument(
        "--lessons", type=int, default=6, help="how many sequences are also learned in turn; 0 for none (default: 6)"
    )
    parser.add_argument(
        "--workers", type=int, help="processes, each with a GPU or a share of the CPU (default: one for each GPU, or 1)"
    )
    parser.add_argument("--out", help="the folder to write to (default: a new one below trainer.default_root_dir)")
    own, extra = parser.split_known(args)
    options = parser.parse_args(own)
    check_number("--noise", options.noise, zero=True)
    check_number("--mask", options.mask, zero=True, maximum=1)
    check_count("--seeds", options.seeds)
    check_count("--lessons", options.lessons, 0)
    if options.workers is not None:
        check_count("--workers", options.workers)
    return options, extra


def _draw(folder: Path, data: Any, entries: list[Any]) -> dict[str, Path]:
    from tpc_lightning.plots.lesson_plots import draw_lessons
    from tpc_lightning.plots.sheets import column_labels, draw_sheet
    from tpc_lightning.plots.writing import write_image
    from tpc_lightning.reading.timeline import Timeline

    for cue, name in _PICTURES.items():
        recalls = {entry.row["memory"]: [entry.recalls[cue]] for entry in entries if entry.recalls}
        rows, settings = {"truth": [data.stored[0]], **recalls}, data.preprocessing
        sheet = draw_sheet(rows, column_labels(settings), blocks=1, timeline=Timeline.of_run(settings))
        write_image(folder / name, sheet)
    pictures = {cue: folder / name for cue, name in _PICTURES.items()}
    if in_turn := {entry.row["memory"]: entry.lessons for entry in entries if entry.lessons is not None}:
        pictures["lessons"] = folder / "lessons.png"
        write_image(pictures["lessons"], draw_lessons(in_turn, float(data.stored[0].square().nanmean())))
    return pictures


def _print_table(rows: list[dict[str, Any]], seeds: int) -> None:
    heading = "MSE" if seeds == 1 else f"MSE, mean of {seeds} seeds"
    width = max(len(heading), *(len(row["memory"]) for row in rows)) + 1
    cues = list(dict.fromkeys(name for row in rows for name in row if name.startswith("mse_")))
    titles = "".join(f"{name.removeprefix('mse_').replace('_', ' '):>9}" for name in cues)
    print(f"{heading:<{width}}{titles}{'seconds':>9}{'numbers':>12}")
    for row in rows:
        if "seconds" not in row:
            print(f"{row['memory']:<{width}} diverged")
            continue
        errors = "".join(f"{row[name]:>9.1e}" if name in row else f"{'-':>9}" for name in cues)
        print(f"{row['memory']:<{width}}{errors}{row['seconds']:>9.2f}{row['numbers_stored']:>12,}")
