"""`list`: print the shipped configs, each with its description."""

from collections.abc import Sequence

from tpc_lightning.runs.config_files import description, shipped_configs

from .plain_parser import PlainParser

_GROUPS = {"": "for fit --config NAME", "sweeps": "for sweep NAME"}


def main(args: Sequence[str]) -> int:
    PlainParser("list").parse_args(args)
    for group, use in _GROUPS.items():
        print(f"Configs {use}:")
        for name, file in shipped_configs(group).items():
            print(f"  {name:<22}{description(file)}")
        print()
    print("fit --config NAME --help explains a config's keys, and reproduce --list names the papers' experiments.")
    return 0
