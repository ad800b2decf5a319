"""Keeping quiet about a setting with no effect that the user only inherited, as from a shipped config."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tpc_lightning.base.errors import IdleSetting

from .config_files import dotted, short_key

_SECTIONS = ("model", "model.memory", "data", "stopping")


@contextmanager
def warnings_only_of_own_settings(
    config: Callable[[], dict[str, Any]], inherited: Callable[[], list[dict[str, Any]]]
) -> Iterator[None]:
    """Drop this block's warnings about idle settings whose value in the run's config is that of an inherited one."""
    show = warnings.showwarning

    def show_if_own(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
        if category is IdleSetting:
            own, *others = (
                {short_key(key): value for key, value in dotted(one).items()} for one in [config(), *inherited()]
            )
            keys = [key for section in _SECTIONS if (key := f"{section}.{str(message).split()[0]}") in own]
            if any(key in other and other[key] == own[key] for key in keys for other in others):
                return
        show(message, category, *place, **options)

    warnings.showwarning = show_if_own
    try:
        yield
    finally:
        warnings.showwarning = show
