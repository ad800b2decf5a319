"""The record, kept with a memory, of how its files were read."""

from typing import Any, TypedDict


class Preprocessing(TypedDict, total=False):
    """How files were read for a memory, so that `recall` can treat a cue alike. It travels in checkpoints."""

    frames: int  # in the longest stored sequence
    snap: str | None
    binary: bool
    fps: float | None
    columns: list[str] | None  # the names in the table's header
    chosen_columns: list[str | int] | str | None  # as the user asked for them
    length: int | None
    start: int | None
    stride: int
    rebin: int
    resolution: int | list[int] | None
    key: str | None
    time_axis: int | None
    sequence_axis: int | str | None
    time_column: str | int | None
    as_stored: bool
    notes: bool  # whether any value above 0 counts as 1
    scale: bool | str
    bin_width: float | None
    rate: float | None  # the files' frames a second, if the user has given it
    time_step: float | None  # between two frames, if they are evenly spaced
    time_label: str | None  # the name and the unit of that time
    units: list[str] | None  # of the columns
    gaps: bool | str
    sequences: int | None
    controls: list[str | int] | str | None  # the table's columns that drive the steps
    cue_frames: int
    warmup: int
    cues: list[str]  # of the lines of text, which are not learned
    alphabet: str  # of lines of text, a symbol for each value of a frame
    characters: str  # the same for running text, where the last stands for any unknown one
    walk_table: dict[str, Any]  # the names of a walk's views and moves, and their columns in a table
    separator: str | None
    decimal: str | None
    header: bool | None
