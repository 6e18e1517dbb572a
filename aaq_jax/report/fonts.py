"""Labels in any script: in an installed font that has their letters, or else spelled out."""

import functools
import itertools
import re
import unicodedata

from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

from aaq_jax.support.checks import notify

_UNFIT = re.compile(r"Last ?Resort|Color ?Emoji", re.I)
"""They claim characters for which matplotlib would draw a box, or nothing."""

_NAMED_SOUND = re.compile(r".* (?:LETTER|SYLLABLE|CHARACTER|VOWEL SIGN|DIGIT) (?:SMALL )?(\w+).*")


def drawable(text: str) -> str:
    """The text, with what no installed font has spelled out in Latin letters."""
    if not (lacking := _lacking(text) - set().union(*_fallbacks(text).values())):
        return text
    _announce_once()
    return "".join(
        f"[{' '.join(filter(None, map(_spelled, run)))}]" if is_lacking else "".join(run)
        for is_lacking, run in itertools.groupby(text, lacking.__contains__)
    )


def add_fallback_fonts(artist: Artist) -> None:
    """Each text within it gets the fonts that it needs. No setting of matplotlib's changes."""
    for text in artist.findobj(Text):
        own = text.get_fontfamily()
        if more := [family for family in _fallbacks(text.get_text()) if family not in own]:
            text.set_fontfamily([*own, *more])


def _lacking(text: str) -> set[str]:
    """The characters that the default font does not have."""
    if text.isascii():
        return set()
    default = _characters(font_manager.findfont(FontProperties()))
    return {
        character for character in text if not (character.isascii() or ord(character) in default)
    }


def _fallbacks(text: str) -> dict[str, set[str]]:
    """{font family: the lacking characters that it supplies}"""
    lacking = frozenset(_lacking(text))
    return _supply(lacking, len(font_manager.fontManager.ttflist)) if lacking else {}


@functools.lru_cache(1024)
def _supply(lacking: frozenset[str], installed: int) -> dict[str, set[str]]:
    """`installed` counts the fonts, so that one which is added later is found."""
    fonts = [font for font in font_manager.fontManager.ttflist if not _UNFIT.search(font.name)]
    fonts.sort(key=lambda f: (f.style != "normal", f.weight != 400, "Sans" not in f.name, f.name))
    plainest: dict[str, str] = {}
    for font in fonts:
        plainest.setdefault(font.name, font.fname)
    supplied = {}
    for family, path in plainest.items():
        if not lacking:
            break
        if found := {character for character in lacking if ord(character) in _characters(path)}:
            supplied[family], lacking = found, lacking - found
    return supplied


@functools.cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # removed since matplotlib listed it
        return frozenset()


def _spelled(character: str) -> str:
    """A letter's sound or a symbol's name, as Unicode gives them; or else the code point."""
    name = unicodedata.name(character, "")
    if sound := _NAMED_SOUND.fullmatch(name):
        return sound[1].lower()
    if not name or "IDEOGRAPH-" in name:
        return f"{ord(character):04X}"
    return (name if unicodedata.category(character) == "So" else name.split()[-1]).lower()


@functools.cache
def _announce_once() -> None:
    notify(
        "no installed font has all the letters of some labels, so figures give their Unicode names "
        "or numbers in brackets; install one, such as Noto Sans, and delete matplotlib's font cache"
    )
