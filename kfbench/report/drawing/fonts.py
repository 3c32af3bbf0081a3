"""The user's choice of font, and installed fonts for the characters that it lacks."""

import functools
import re
import unicodedata
from contextlib import suppress
from typing import Any

from kfbench.report.words import wording

GENERIC = r"^font\.(serif|sans-serif|cursive|fantasy|monospace)$"


def users_font() -> tuple[dict[str, Any], list[str]]:
    """The font settings of the user's matplotlibrc, and complaints about them."""
    from matplotlib import rcParams

    # `rcParams.find_all` would read every setting, and so choose a backend.
    lists = {str(key): rcParams[key] for key in rcParams if re.match(GENERIC, key)}
    families = {
        name: any(map(_installed, lists.get(f"font.{name}", [name])))
        for name in rcParams["font.family"]
    }
    complaints = [
        f"the font '{name}' of your matplotlibrc is not installed, so figures use another."
        for name, installed in families.items()
        if not installed
    ]
    usable = [name for name, installed in families.items() if installed] or ["DejaVu Sans"]
    return {**lists, "font.family": usable}, complaints


def add_fallbacks(figure: Any) -> list[str]:
    """Make every text of a figure drawable. Returns the characters that no font has."""
    from matplotlib.text import Text

    lacking: list[str] = []
    for text in figure.findobj(Text):
        content = "\n".join(map(wording.printable, text.get_text().split("\n")))
        text.set_text(content)
        if not content.isascii():
            families, left = _fallbacks(tuple(text.get_fontfamily()), frozenset(content) - {"\n"})
            text.set_fontfamily(families)
            lacking += left
    return lacking


def complaint_about(characters: list[str]) -> str:
    shown = ", ".join(f"{c} (U+{ord(c):04X})" for c in characters[:3])
    more = f" and {len(characters) - 3} more" if len(characters) > 3 else ""
    wide = any(unicodedata.east_asian_width(c) == "W" and c.isalpha() for c in characters)
    fix = "Install one that does, such as Noto Sans CJK." if wide else "Install one that does."
    return f"no installed font has {shown}{more}, so figures show boxes. {fix}"


@functools.lru_cache(maxsize=256)
def _fallbacks(families: tuple[str, ...], wanted: frozenset[str]) -> tuple[list[str], list[str]]:
    """The families with others added until they have all that is wanted, and what is left."""
    missing = set(wanted)
    for family in families:
        missing -= _characters(family, missing)
    if missing:
        for family in _all_families():
            if missing and (covered := _characters(family, missing)):
                missing -= covered
                families += (family,)
    return list(families), sorted(missing)


def _characters(family: str, wanted: set[str]) -> set[str]:
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(findfont(FontProperties(family=[family])))
    return {character for character in wanted if font.get_char_index(ord(character))}


def _installed(family: str) -> bool:
    from matplotlib.font_manager import fontManager

    def listed() -> bool:
        return any(font.name.lower() == family.lower() for font in fontManager.ttflist)

    return listed() or (bool(_all_families()) and listed())


@functools.cache
def _all_families() -> list[str]:
    """Plain sans-serif ones first. matplotlib's own list misses the fonts installed after it."""
    from matplotlib.font_manager import findSystemFonts, fontManager

    for path in sorted(set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError, NotImplementedError):  # a bitmap font
            fontManager.addfont(path)
    plain = (f for f in fontManager.ttflist if f.style == "normal" and f.weight in (400, "normal"))
    # Last Resort has a box for everything, and TeX's fonts put other signs at the code points.
    names = {f.name for f in plain if not f.name.startswith(("Last Resort", "cm", "STIXNon"))}
    return sorted(names, key=lambda name: ("Sans" not in name, "Mono" in name, name))
