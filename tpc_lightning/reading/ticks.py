"""Finding the ticks that a regular clock has skipped."""

from collections.abc import Callable

import numpy as np

from tpc_lightning.base.errors import InputError, warn

from .selection import Selection

DAY = 86_400
# A step may be this share of a tick off. So many rows on either side show whether a late row was caught up with.
_JITTER, _NEIGHBOURS = 0.3, 8
_LONGEST_HOLIDAY, _FEWEST_WEEKS = 4, 2
# Gaps may be this many, or else this many times the rows.
_FEW_GAPS, _MOST_GAPS = 1000, 10


def ticks_of(times: np.ndarray, is_calendar: bool = False) -> np.ndarray | None:
    """Return the tick, from 0, of each of some rising times, or None if their clock is not regular.

    The times of a calendar are in seconds.
    """
    if len(steps := np.diff(times)) < 2:
        return None
    tick = np.partition(steps, lower := (len(steps) - 1) // 4)[lower]
    for slack in 1.5 * _JITTER, _JITTER:
        tick = near.mean() if len(near := steps[abs(steps / tick - 1) <= slack]) else tick
    counts = np.rint(ratios := steps / tick).clip(1)
    if (rate := _before_rounding(counts, tick)) is not None:
        return np.r_[0, np.where(counts > 2, np.rint(counts / rate), 1).astype(np.int64).cumsum()]
    if (np.diff(counts) >= 0).all() and counts[-2] > 1:  # a schedule such as 0, 1, 2, 4 and 8 hours
        return None
    is_whole = abs(ratios - counts) <= _JITTER
    singles = (is_whole & (counts == 1)).sum()
    if is_whole.mean() < 0.8 or not (2 * singles > len(steps) or (3 * singles >= len(steps) and singles >= 20)):
        return None
    if is_calendar and abs(tick / DAY - 1) < 0.05 and (business := _business_steps(times)) is not None:
        return np.r_[0, business.cumsum()]
    if not len(skips := np.flatnonzero(ratios >= 2 - _JITTER)):
        return np.arange(len(times))
    lateness, near = np.r_[0, (ratios - 1).cumsum()], np.arange(_NEIGHBOURS)
    before, after = lateness[(skips[:, None] - near).clip(0)], lateness[(skips[:, None] + 1 + near).clip(0, len(steps))]
    lasting, taken = skips[after.min(1) - before.max(1) >= 0.5], np.ones(len(steps), np.int64)
    taken[lasting] = counts[lasting].clip(max=2**40)
    return np.r_[0, taken.cumsum()]


def rows_by_tick(selection: Selection, ticks: np.ndarray, name_rows: Callable[[int], str]) -> np.ndarray:
    """Return the row of each tick, or -1 for a gap. A wanted gap is refused unless the selection takes gaps.

    `name_rows` says where the step after a row is, for an error.
    """
    skipped = np.diff(ticks) - 1
    way = "set time_column to false to take the rows as they stand"
    if skipped.sum() > max(_FEW_GAPS, _MOST_GAPS * len(ticks)):
        raise InputError(
            f"{selection.path} skips {skipped.max():,} steps of its clock {name_rows(int(skipped.argmax()))}, and has "
            f"only {len(ticks):,}; correct the time, save each part in a file of its own, or {way}."
        )
    rows = np.full(ticks[-1] + 1, -1)
    rows[ticks] = np.arange(len(ticks))
    wanted = selection.among(len(rows))
    for gap in () if selection.gaps else np.flatnonzero(rows[wanted.start : wanted.stop : wanted.step] < 0)[:1]:
        count = skipped[at := int(np.searchsorted(ticks, wanted[gap])) - 1]
        raise InputError(
            f"{selection.path} skips {count:,} step{'s' * int(count > 1)} of its clock {name_rows(at)}; "
            f"set gaps to take that time as unobserved, or {way}."
        )
    if selection.gaps and skipped.any():
        first = name_rows(int((skipped > 0).argmax()))
        warn(f"{selection.path}: the steps that its clock skips are gaps, {skipped.sum():,} in all, first {first}.")
    return rows


def _before_rounding(counts: np.ndarray, tick: float) -> float | None:
    """Return the true step in ticks, if a tick is only the times' last digit, as 0.01 is at 60 Hz.

    Steps of one and of two then alternate as evenly as they can.
    """
    short = counts[counts <= 2]
    rarer = min(short == 1, short == 2, key=np.sum)
    if tick > 1.001 or abs(np.log10(tick) - np.rint(np.log10(tick))) > 1e-3 or rarer.sum() < 4:
        return None
    spacings = np.diff(np.flatnonzero(rarer))
    is_even = np.mean(abs(spacings - np.median(spacings)) <= 1) >= 0.9 and spacings.sum() > len(short) / 2
    return float(short.mean()) if is_even else None


def _business_steps(times: np.ndarray) -> np.ndarray | None:
    """Return the working days from each row to the next, if the same two days of each week have no row.

    A holiday does not count as a day.
    """
    days = np.rint((times - times[0]) / DAY).astype(np.int64)
    is_open = np.isin(np.arange(7), days % 7)
    if len(days) < 5 * _FEWEST_WEEKS or is_open.sum() != 5 or not (~is_open & ~np.roll(is_open, 1)).any():
        return None
    worked = 5 * (days // 7) + is_open.cumsum()[days % 7]
    return np.where(np.diff(days) <= _LONGEST_HOLIDAY + 1, 1, np.diff(worked))
