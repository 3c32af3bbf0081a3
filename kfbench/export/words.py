"""Users' text as identifiers and comments. It gets into exported files only through here."""

import keyword
import re
import sys
import unicodedata
from collections.abc import Collection, Sequence

from kfbench.results.folder import safe_name

# A file of one of these names would hide one that the export, or its reader, includes or imports.
LIBRARIES = {*sys.stdlib_module_names, "numpy", "stdio", "stddef", "stdint", "stdlib", "features"}
LIBRARIES |= {"float", "limits", "arduino"}
LONGEST = 40  # of a name: C99 tells identifiers apart by their first 63 characters


def identifier(text: str) -> str:
    """ASCII letters, digits and single underscores. It may be empty, or start with a digit."""
    letters = unicodedata.normalize("NFKD", text.replace("ß", "ss"))
    plain = "".join(c for c in letters if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9]+", "_", plain)[:LONGEST].strip("_")


def file_stem(name: str, taken: Collection[str] = ()) -> str:
    """With `filter_` before a digit, and `_filter` behind a name that would hide a library."""
    word = identifier(name)
    if not word[:1].isalpha():
        return f"filter_{word}".rstrip("_")
    clashes = keyword.iskeyword(word) or word.lower() in {*LIBRARIES, *taken}
    clashes |= safe_name(word) != word
    return f"{word}_filter" if clashes else word


def harmless(text: object) -> str:
    """One line that cannot end, nest or continue a comment of C, or a string of Python."""
    line = "".join(c if c.isprintable() else " " for c in str(text)).replace("\\", "/")
    return re.sub(r'\*(?=/)|/(?=\*)|\?(?=\?)|"(?=")', r"\g<0> ", line)


def distinct(names: Sequence[str]) -> list[str]:
    """In upper case. One that is empty or taken gets its place, from 1."""
    words: dict[str, None] = {}
    for place, name in enumerate(names, 1):
        word = identifier(name).upper() or str(place)
        while word in words:
            word = f"{word}_{place}"
        words[word] = None
    return list(words)
