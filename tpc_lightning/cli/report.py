"""`report`: one page that compares runs or sweeps."""

from collections.abc import Sequence
from pathlib import Path

from .plain_parser import PlainParser


def main(args: Sequence[str]) -> int:
    parser = PlainParser("report")
    parser.add_argument("folders", nargs="+", help="runs, sweeps, or folders that hold them")
    parser.add_argument("--out", default="report", help="the folder to write to (default: report)")
    parser.add_argument("--metric", help="the one to draw against the settings (default: a main error)")
    options = parser.parse_args(args)
    from tpc_lightning.experiments.report.page import write_report

    folders = [Path(folder).expanduser() for folder in options.folders]
    print(f"report   {write_report(folders, Path(options.out).expanduser(), options.metric)}")
    return 0
