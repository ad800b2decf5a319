"""What kind of file a path is."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from tpc_lightning.base.errors import InputError

TIFFS = (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk")
SUFFIXES = {
    "video": ".mp4 .mov .avi .mkv .webm .m4v .mpg .mpeg .wmv .ogv .flv .3gp .mts",
    "image": ".png .apng .jpg .jpeg .jfif .gif .bmp .webp .avif .pbm .pgm .ppm .pnm " + " ".join(TIFFS),
    "array": ".npy .npz .pt .pth .mat .h5 .hdf5 .hdf .nwb",
    "table": ".csv .tsv .txt .dat .tab .trc .mot .sto .asc .xlsx .xlsm .parquet .pq",
}
FORMATS = {suffix: name for name, suffixes in SUFFIXES.items() for suffix in suffixes.split()}
#: As Kilosort and Phy name the file.
SPIKE_TIMES = "spike_times.npy"
USUAL = (
    "a video (mp4, mov, avi, mkv, webm), images (png, jpg, gif, tif), "
    "an array (npy, npz, pt, mat, h5, nwb) or a table (text, xlsx, parquet)"
)


def file_format(path: Path) -> str:
    """One of the keys of SUFFIXES. Text with rows of numbers is a table, whatever its suffix."""
    if (form := FORMATS.get(path.suffix.lower())) is None and not _has_rows_of_numbers(path):
        letters = "For --config symbols, save letters as .txt, with a sequence on each line and nothing else."
        raise InputError(f"{path} is not a kind of file that can be read; save it as {USUAL}. {letters}")
    return form or "table"


def neurons_in(folder: Path) -> Path | None:
    """The file in a spike sorter's folder that has each spike's neuron: after curation, or else before it."""
    files = folder / "spike_clusters.npy", folder / "spike_templates.npy"
    return next(filter(Path.is_file, files), None) if (folder / SPIKE_TIMES).is_file() else None


def _has_rows_of_numbers(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        start = file.read(2**16)
        text = start.replace(b"\0", b"") if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else start
        return b"\0" not in text and len(re.findall(rb"(?m)^[^\n\[{<]*\d[ \t,;\r]*$", text)) > 1
    return False
