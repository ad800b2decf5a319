"""`list`: print the shipped configs by their jobs, each with its description."""

from collections.abc import Sequence

from tpc_lightning.runs.config_files import description, shipped_configs

from .plain_parser import PlainParser

#: The first of each job is the one to start with.
JOBS = {
    "Replay your own data": "files_two_layer files symbols",
    "Replay public data, as in the paper": (
        "quickstart moving_mnist mnist emnist cifar10 ucf101 binary letters mnist_two_layer rotating_digits "
        "moving_bar_two_layer moving_bar mnist_mcahn"
    ),
    "Learn at one showing": "files_one_shot",
    "Predict text, music and answers": "text chorales copy delayed_response",
    "Predict video": "files_predict moving_mnist_predict",
    "Forecast a recording": "series_traces series series_lateral",
    "Map and plan": "room grid_cells",
    "Decode neurons": "spikes_map spikes",
}


def main(args: Sequence[str]) -> int:
    PlainParser("list").parse_args(args)
    fits = shipped_configs()
    groups = {job: {name: fits[name] for name in names.split()} for job, names in JOBS.items()}
    print("Run a config with fit --config NAME. Start with the first of each group.")
    for title, files in (groups | {"Sweeps, for sweep NAME": shipped_configs("sweeps")}).items():
        print(f"\n{title}:")
        for name, file in files.items():
            print(f"  {name:<22}{description(file)}")
    print("\nfit --config NAME --help explains a config's keys, and reproduce --list names the papers' experiments.")
    return 0
