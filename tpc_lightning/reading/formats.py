"""Telling whether a file is a video, an image, an array or a table."""

import re
from contextlib import suppress
from pathlib import Path

from tpc_lightning.base.errors import InputError

from .text import decode

TIFFS = (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk")
WORKBOOKS, PARQUET, COMPRESSED = (".xlsx", ".xlsm"), (".parquet", ".pq"), (".gz", ".bz2", ".xz")
SUFFIXES = {
    "video": ".mp4 .mov .avi .mkv .webm .m4v .mpg .mpeg .wmv .ogv .flv .3gp .mts",
    "image": ".png .apng .jpg .jpeg .jfif .gif .bmp .webp .avif .pbm .pgm .ppm .pnm " + " ".join(TIFFS),
    "array": ".npy .npz .pt .pth .mat .h5 .hdf5 .hdf .nwb",
    "table": ".csv .tsv .txt .dat .tab .trc .mot .sto .asc " + " ".join(WORKBOOKS + PARQUET),
}
FORMATS = {suffix: name for name, suffixes in SUFFIXES.items() for suffix in suffixes.split()}
#: As Kilosort and Phy name the file.
SPIKE_TIMES = "spike_times.npy"
USUAL = (
    "a video (mp4, mov, avi, mkv, webm), images (png, jpg, gif, tif), "
    "an array (npy, npz, pt, mat, h5, nwb) or a table (text, xlsx, parquet)"
)


def file_format(path: Path) -> str:
    """Return a file's kind, as a key of SUFFIXES. Text with rows of numbers is a table, whatever its suffix."""
    if (form := format_by_name(path)) is None and not has_rows_of_numbers(path):
        letters = "For --config symbols, save letters as .txt, with a sequence on each line or as FASTA."
        raise InputError(f"{path} is not a kind of file that can be read; save it as {USUAL}. {letters}")
    return form or "table"


def format_by_name(path: Path) -> str | None:
    """Return a file's kind, as a key of SUFFIXES, if its suffix tells. Of compressed files, only text is read."""
    if path.suffix.lower() not in COMPRESSED:
        return FORMATS.get(path.suffix.lower())
    inner = Path(path.stem).suffix.lower()
    return "table" if FORMATS.get(inner) == "table" and inner not in WORKBOOKS + PARQUET else None


def neurons_in(folder: Path) -> Path | None:
    """Return the file in a spike sorter's folder that has each spike's neuron: after curation, or else before it."""
    files = folder / "spike_clusters.npy", folder / "spike_templates.npy"
    return next(filter(Path.is_file, files), None) if (folder / SPIKE_TIMES).is_file() else None


def has_rows_of_numbers(path: Path, mostly: bool = False) -> bool:
    """Tell whether a file is text in which some lines end in a number, or most start and end with one."""
    with suppress(OSError, InputError), path.open("rb") as file:
        lines = decode(file.read(2**16), path).split("\n")
        rows = [line for line in lines if re.fullmatch(r"[^\[{<]*\d[ \t,;]*", line)]
        if mostly:
            return 2 * sum(bool(re.match(r'[-+."\s]*\d', row)) for row in rows) > len(list(filter(None, lines))) > 1
        return len(rows) > 1
    return False
