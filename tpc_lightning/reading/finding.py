"""Finding the files and folders that are sequences."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from natsort import natsort_keygen, ns

from tpc_lightning.base.errors import InputError, warn

from .formats import (
    SPIKE_TIMES,
    TIFFS,
    USUAL,
    WORKBOOKS,
    file_format,
    format_by_name,
    has_rows_of_numbers,
    neurons_in,
)
from .selection import Selection
from .tables.options import TableOptions

PathLike = str | os.PathLike[str]

_NATURAL = natsort_keygen(alg=ns.IGNORECASE)
_STRAY = re.compile(
    r"\..*|~\$.*|.*~|(eh)?thumbs\.db|desktop\.ini|icon\r|__macosx|@eadir|\$recycle\.bin|.*zone\.identifier"
    r"|(readme|licen[cs]e)(\.txt|\.md)?",
    re.IGNORECASE,
)


def find_sequences(paths: PathLike | Iterable[PathLike], as_stored: bool = False) -> list[Path]:
    """Return the paths of the sequences at a path, or at each of a list of paths.

    A file or a folder of frames is one sequence. A folder of clips is many, in natural order.
    With `as_stored`, text and workbooks beside arrays are always notes, and each file of an OME stack is a clip.
    """
    found = []
    for entry in paths if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]:
        path = existing_path(entry)
        if not path.is_dir():
            file_format(path)
            found.append(path)
            continue
        frames, clips = _contents(path, as_stored)
        if not frames and not clips:
            raise _nothing_in(path)
        found += [path] if frames else clips
    if not found:
        raise InputError("The list of paths is empty; name at least one file or folder.")
    return found


def frame_files(folder: Path) -> list[Path]:
    """Return the image files in a folder of frames, in natural order."""
    frames, clips = _contents(folder)
    if clips:
        raise InputError(
            f"{folder} is a folder of clips, not of frames; name one of them, such as {clips[0]}, "
            "or in Python list them with find_sequences."
        )
    if not frames:
        raise _nothing_in(folder)
    return frames


def existing_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or path == "":
        raise InputError(f"path is {path!r}; set it to the name of a file or folder.")
    expanded = Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib's raises on a name like ~draft.csv)
    try:
        expanded.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{expanded} does not exist; check the path.") from None
    except OSError as error:
        raise InputError(f"{expanded} cannot be read ({error.strerror}); check the path.") from error
    return expanded


def _nothing_in(folder: Path) -> InputError:
    return InputError(f"{folder} holds no frames or clips; choose a folder with {USUAL}.")


def _contents(folder: Path, as_stored: bool = False) -> tuple[list[Path], list[Path]]:
    """Return the frames and the clips in a folder. At most one of the lists has entries."""
    try:
        entries = sorted((p for p in folder.iterdir() if not _STRAY.fullmatch(p.name)), key=_natural_order)
    except OSError as error:
        raise InputError(f"{folder} cannot be read ({error.strerror}); check its permissions.") from error
    if neurons_in(folder):  # the sorter's other arrays are no sequences
        return [], [folder / SPIKE_TIMES]
    formats = {entry: format_by_name(entry) for entry in entries}
    beside = set(formats.values()) - {"table", None}
    frames, clips, others = [], [], []
    for entry in entries:
        if entry.is_dir():
            inner_frames, inner_clips = _contents(entry, as_stored)
            clips += [entry] if inner_frames else inner_clips
        elif formats[entry] is None or (beside and _holds_notes(entry, beside == {"array"} and not as_stored)):
            others.append(entry.name)
        elif formats[entry] == "image" and not _is_animated(entry):
            frames.append(entry)
        else:
            clips.append(entry)
    if frames and clips:
        raise _mixed(folder, "single images", frames[0], "clips", clips[0])
    tables = [clip for clip in clips if format_by_name(clip) == "table"]
    pictures = [c for c in clips if c.is_dir() or format_by_name(c) in ("image", "video")]
    if tables and pictures:
        raise _mixed(folder, "tables", tables[0], "pictures", pictures[0])
    if others and (frames or clips):
        more = f" and {len(others) - 3} more" if len(others) > 3 else ""
        warn(f"{folder}: left out {', '.join(others[:3])}{more}, as neither frames nor clips.")
    return frames, clips if as_stored else list(_without_continuations(clips))


def _holds_notes(path: Path, may_be_data: bool) -> bool:
    """Tell whether a file beside pictures or arrays holds notes, and not data.

    Text and workbooks beside pictures do, and so do those beside arrays unless they are tables of numbers.
    """
    if path.suffix.lower() not in WORKBOOKS:
        return path.suffix.lower() == ".txt" and not (may_be_data and has_rows_of_numbers(path, mostly=True))
    from .tables.opening import open_sheet

    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        if may_be_data:
            return any(column.kind == "words" for column in open_sheet(Selection(path), TableOptions()).columns)
    return True


def _without_continuations(clips: list[Path]) -> Iterator[Path]:
    """Yield the clips without the files that continue a TIFF stack, so that each stack is one clip."""
    continuing = set[Path]()
    for clip in (clip for clip in clips if clip not in continuing):
        if clip.suffix.lower() in TIFFS and clip.is_file():
            from .tiffs import other_files

            continuing.update(other_files(clip))
        yield clip


def _mixed(folder: Path, kind: str, example: Path, other_kind: str, other_example: Path) -> InputError:
    return InputError(
        f"{folder} mixes {kind} ({example.name}) with {other_kind} ({other_example.name}); "
        "move one kind to another folder, or list the paths to read."
    )


def _is_animated(path: Path) -> bool:
    from .images import is_animated

    return is_animated(path)


def _natural_order(path: Path) -> tuple[object, str]:
    """Return a sort key that puts frame2 before frame10."""
    return _NATURAL(path.name if path.is_dir() else path.stem), path.name
