"""`decode`: how well a covariate can be read from a checkpoint's hidden states. It does not import Lightning."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tpc_lightning.base.errors import InputError

from .covariates import add_covariate_options, for_the_data, names_in, table_reading
from .inputs import add_reading_options, add_selection_options, imported, load_memory, read_input
from .plain_parser import PlainParser

if TYPE_CHECKING:
    from tpc_lightning.results.decoding import Decoding


def main(args: Sequence[str]) -> int:
    options = _parser().parse_args(args)
    from tpc_lightning.base.files import unused_name
    from tpc_lightning.plots.writing import PLOT_SUFFIXES, check_suffix
    from tpc_lightning.reading.binning import Kind
    from tpc_lightning.reading.timeline import Timeline
    from tpc_lightning.results.covariates import Frames, SideTable, covariates_of
    from tpc_lightning.results.decoding import decoding_of

    if options.out:
        check_suffix(options.out, (*PLOT_SUFFIXES, ".csv"))
    if options.out and options.table and Path(options.table).resolve() == Path(options.out).resolve():
        raise InputError(f"--out would overwrite {options.table}; give another name.")
    memory = load_memory(options, options.data)
    data = read_input(memory, options.data, for_the_data(options), ("stride", "rebin"))
    timeline = data.timeline or Timeline.even("frame", data.numbers.start, data.numbers.step)
    table = SideTable.of(options.table or options.data, {"gaps": data.gaps} | table_reading(data, options))
    frames, kind = Frames(data.lengths, timeline), Kind(options.circular or False, options.labels)
    covariates = covariates_of(names_in(options.by), table, frames, kind)
    folds: Any = int(options.folds) if options.folds.isdecimal() else table.folds(options.folds, frames)
    batch = memory.batch_of(data.frames, data.controls, data.gaps)
    result = decoding_of(memory, batch, timeline, covariates, kind, folds, _estimator(options))
    _print(result)
    usual = Path("decoded.png")
    print(f"{'written to':<26}{result.save(options.out or (unused_name(usual, 'new') if usual.exists() else usual))}")
    return 0


def _print(result: "Decoding") -> None:
    import numpy as np

    from tpc_lightning.reading.symbols import printable
    from tpc_lightning.results.decoding import SOURCES, SURE

    has_both = bool(result.errors_on_new_frames) and result.learned_share >= SURE
    print(f"{printable(', '.join(result.names))}: {result.measure}, on frames that the decoder was not fitted to")
    scored = ~np.isnan(result.decoded["memory"][:, 0])
    print(f"{scored.sum():,} of the {len(scored):,} frames were scored. {result.learned}")
    if has_both:
        print(f"{'':<26}{'all':<10}not learned")
    for key, label in SOURCES.items():
        on_new = f"{result.errors_on_new_frames[key]:.3g}" if has_both else ""
        print(f"{label:<26}{result.errors[key]:<10.3g}{on_new}".rstrip())
    print(f"{'a constant guess':<26}{result.chance:.3g}")


def _estimator(options: Namespace) -> Any:
    if options.estimator and not hasattr(kind := imported("estimator", options.estimator), "predict"):
        raise InputError(
            f"--estimator {options.estimator} is no estimator; give one such as sklearn.linear_model.Ridge."
        )
    return kind() if options.estimator else None


def _parser() -> PlainParser:
    parser = PlainParser("decode")
    add = parser.add_argument
    add("checkpoint", help="a run's last.ckpt, or a file from tpc.save")
    add("data", help="a recording like the one that the memory has learned")
    add(
        "--by", required=True, help="the column or array to decode, or several with commas; NAME:0 is an array's column"
    )
    add_covariate_options(parser)
    add("--labels", action="store_true", help="its numbers are labels, as words always are")
    add("--folds", default="5", help="the number of blocks of time, or the column or array with the folds (default: 5)")
    add("--estimator", help="an estimator's import path (default: the better of a ridge and nearest neighbours)")
    add("--out", help="a .png, .pdf or .svg figure, or a .csv of the decoded values (default: decoded.png)")
    add_selection_options(parser)
    add_reading_options(parser)
    return parser
