"""Errors and warnings that a user can put right. The command line prints them as a line, with no traceback."""

import errno
import math
import warnings
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from numbers import Integral, Real

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MACHINE_FAULTS = (*_NO_SPACE, errno.EIO, errno.ESTALE, errno.EROFS, errno.ENOMEM, errno.EMFILE, errno.ENFILE)


class InputError(ValueError):
    """A setting, file or tensor that cannot be used. The message gives the cause and the fix."""


class DivergenceError(InputError):
    """The error for learning that has diverged. The message names the rate to lower."""


class TPCWarning(UserWarning):
    """Something that the user should know, although the work goes on."""


class Caution(TPCWarning):
    """A warning that a memory does not suit the data that it is about to learn."""


class IdleSetting(TPCWarning):
    """A warning that a setting has no effect. The message starts with the setting's name."""


def warn_idle(setting: str, where: str) -> None:
    warnings.warn(f"{setting} has no effect {where}; leave it out.", IdleSetting, stacklevel=4)


def without_idle_settings() -> AbstractContextManager[None]:
    """Silence `IdleSetting` warnings, for settings that the user did not give just now, such as stored ones."""
    return warnings.catch_warnings(action="ignore", category=IdleSetting)


def warn(message: str, kind: type[TPCWarning] = TPCWarning) -> None:
    warnings.warn(message, kind, stacklevel=3)


def without_cautions() -> AbstractContextManager[None]:
    """Silence `Caution` warnings, for experiments that go past a memory's limits on purpose."""
    return warnings.catch_warnings(action="ignore", category=Caution)


@contextmanager
def notes_only_on_success() -> Iterator[None]:
    """Hold warnings back until the block succeeds, for an attempt after which another may be made."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        yield
    for kind, message in dict.fromkeys((note.category, str(note.message)) for note in notes):
        warnings.warn(message, kind, stacklevel=3)


def check_count(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} is {value!r}; set it to a whole number of at least {minimum}.")
    if int(value) >= 2**63:  # torch holds counts and seeds in 64 bits
        raise InputError(f"{name} is {value!r}; set it to a whole number below 2**63.")
    return int(value)


def check_number(name: str, value: object, *, zero: bool = False, maximum: float = math.inf) -> float:
    """Return the value as a float. Refuse all but a finite number above 0 (from 0 with `zero`), up to `maximum`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero) or number > maximum:
        bounds = "of at least 0" if zero else "above 0"
        if maximum < math.inf:
            bounds += f" and at most {maximum:g}"
        raise InputError(f"{name} is {value!r}; set it to a finite number {bounds}.")
    return number


def check_choice(name: str, value: object, choices: Collection[str], otherwise: str = "") -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(choices)}{otherwise}.")
    return value


def users_error(error: BaseException | None) -> InputError | None:
    """Find the user's own mistake, if that is what a library has wrapped in its exception, or a lock that was held."""
    while error is not None and not isinstance(error, InputError):
        if isinstance(error, TimeoutError) and (file := getattr(error, "lock_file", None)):
            return InputError(f"Another process has held a lock for longer than its work takes. {if_stale(file)}")
        error = error.__cause__
    return error


def if_stale(lock_file: object) -> str:
    return f"If that process has been killed, delete {lock_file}."


def chain_of(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error, and then those that led to it."""
    seen = set()
    while error is not None and id(error) not in seen:
        yield error
        seen.add(id(error))
        error = error.__cause__ or error.__context__


def machine_fault(error: BaseException) -> OSError | MemoryError | None:
    """Find any fault of a disk, a network share or the memory behind an error. The same work may succeed later."""
    for one in chain_of(error):
        if isinstance(one, MemoryError) or (isinstance(one, OSError) and one.errno in _MACHINE_FAULTS):
            return one
        if isinstance(one, RuntimeError) and "DefaultCPUAllocator: can't allocate memory" in str(one):
            return MemoryError()
    return None


def disk_is_full(error: BaseException) -> bool:
    return getattr(machine_fault(error), "errno", None) in _NO_SPACE


def in_one_line(error: BaseException) -> str:
    if (fault := machine_fault(error)) and not users_error(error):
        cause = " at ".join(filter(None, [getattr(fault, "strerror", ""), str(getattr(fault, "filename", "") or "")]))
        return f"{cause or 'Out of memory'}; {'free some space, and ' if disk_is_full(fault) else ''}run this again."
    return " ".join(str(users_error(error) or f"{type(error).__name__}: {error}").split())
