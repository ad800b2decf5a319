"""`compare`: run each kind of memory on a config's sequences."""

from collections.abc import Sequence
from typing import Any

from tpc_lightning.base.console import progress_bar
from tpc_lightning.base.errors import check_number
from tpc_lightning.base.files import make_folder, new_folder, write_records, write_text
from tpc_lightning.runs.config_files import find_config, read_yaml

from .plain_parser import PlainParser


def main(args: Sequence[str]) -> int:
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
    parser.add_argument("--out", help="the folder to write to (default: a new one below trainer.default_root_dir)")
    own, extra = parser.split_known(args)
    options = parser.parse_args(own)
    noise, mask = (
        check_number("--noise", options.noise, zero=True),
        check_number("--mask", options.mask, zero=True, maximum=1),
    )
    memories = read_yaml(find_config(options.memories, "compare"))
    import torch
    import yaml

    from tpc_lightning.callbacks.tracking import log_report
    from tpc_lightning.experiments.compare import compare
    from tpc_lightning.media.sheets import draw_sheet
    from tpc_lightning.media.writing import write_image
    from tpc_lightning.runs.run import dataset_name
    from tpc_lightning.runs.trainers import build_trainer

    from .configs import CommandLineConfig

    parsed = CommandLineConfig("fit", extra)
    config, made = parsed.record(), parsed.instantiate()
    data, trainer = made.data, build_trainer(made.trainer.as_dict() | {"devices": 1, "num_nodes": 1})
    like = torch.zeros(
        0,
        device=trainer.strategy.root_device,
        dtype=torch.float64 if trainer.precision == "64-true" else torch.float32,
    )
    snap = data.preprocessing.get("snap") if config["model"]["snap"] == "auto" else config["model"]["snap"]
    folder = (
        make_folder(options.out)
        if options.out
        else new_folder(trainer.default_root_dir, f"{dataset_name(data).lower()}-compare")
    )

    entries = []
    with progress_bar() as bar:
        task = bar.add_task("memories", total=len(memories), note="")
        for entry in compare(data, memories, noise, mask, snap, like):
            entries.append(entry)
            bar.advance(task)
    rows = [entry.row for entry in entries]
    recalls = {entry.row["memory"]: [entry.frames] for entry in entries if entry.frames is not None}
    settings = {name: config[name] for name in ("seed_everything", "data")} | {
        "noise": noise,
        "mask": mask,
        "snap": snap,
        "memories": memories,
    }
    write_text(folder / "settings.yaml", yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))
    write_records(folder / "compare.csv", rows)
    write_image(
        folder / "compare.png",
        draw_sheet({"truth": [data.stored[0]], **recalls}, data.preprocessing.get("columns"), blocks=1),
    )
    log_report(folder, made.wandb, settings, rows, folder / "compare.png")
    _print_table(rows)
    print(f"table    {folder / 'compare.csv'}\npicture  {folder / 'compare.png'}")
    return 0


def _print_table(rows: list[dict[str, Any]]) -> None:
    width = max(len(row["memory"]) for row in rows) + 1
    print(f"{'MSE':<{width}}{'online':>9}{'offline':>9}{'noisy':>9}{'masked':>9}{'seconds':>9}{'numbers':>12}")
    for row in rows:
        errors = "".join(f"{value:>9.1e}" for name, value in row.items() if name.startswith("mse_"))
        costs = f"{row['seconds']:>9.2f}{row['numbers_stored']:>12,}" if "seconds" in row else " diverged"
        print(f"{row['memory']:<{width}}{errors}{costs}")
