"""Fonts for users' labels, which may be in any script."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager, ft2font

from tpc_lightning.base.errors import warn

USUAL = "DejaVu Sans"


@cache
def font_with(letter: str, preferred: str = USUAL) -> font_manager.FontEntry | None:
    """Return an installed font that can draw this letter, or None."""
    fonts = (font for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name)
    for font in sorted(
        fonts, key=lambda font: (font.name != preferred, font.style != "normal", font.weight != 400, font.name)
    ):
        with suppress(OSError, RuntimeError):
            if _opened(font.fname).get_char_index(ord(letter)):
                return font
    _say_once()
    return None


def families_for(text: str) -> list[str]:
    fonts = [font_with(letter) for letter in sorted(set(text)) if not letter.isascii() and letter.isprintable()]
    return list(dict.fromkeys([USUAL, *(font.name for font in fonts if font)]))


@cache
def _opened(path: str) -> ft2font.FT2Font:
    return ft2font.FT2Font(path)


@cache
def _say_once() -> None:
    warn(
        "No installed font has all the letters of the labels, so pictures show boxes for some; "
        "install one, such as Noto Sans, and delete matplotlib's cache of fonts."
    )
