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
    if not (lacking := {each for each, family in _fallbacks(text).items() if not family}):
        return text
    _announce_once()
    return "".join(
        f"[{' '.join(filter(None, map(_spelled, run)))}]" if is_lacking else "".join(run)
        for is_lacking, run in itertools.groupby(text, lacking.__contains__)
    )


def add_fallback_fonts(artist: Artist) -> None:
    """Extend matplotlib's list of fonts for each text within it. No global setting changes."""
    for text in artist.findobj(Text):
        if more := set(_fallbacks(text.get_text()).values()) - {"", *text.get_fontfamily()}:
            text.set_fontfamily([*text.get_fontfamily(), *sorted(more)])


def _fallbacks(text: str) -> dict[str, str]:
    """{a character that the default font lacks: a family that has it, or ""}"""
    default = _characters(font_manager.findfont(FontProperties()))
    lacking = (each for each in text if not each.isascii() and ord(each) not in default)
    return {each: _family_with(each, len(font_manager.fontManager.ttflist)) for each in lacking}


@functools.cache
def _family_with(character: str, installed: int) -> str:
    """The plainest. `installed` counts the fonts, so that one which is added later is found."""
    fonts = [font for font in font_manager.fontManager.ttflist if not _UNFIT.search(font.name)]
    fonts.sort(key=lambda f: (f.style != "normal", f.weight != 400, "Sans" not in f.name, f.name))
    plainest: dict[str, str] = {}
    for font in fonts:
        plainest.setdefault(font.name, font.fname)
    return next((name for name in plainest if ord(character) in _characters(plainest[name])), "")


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
