"""Commands that the user is to paste, quoted for their shell."""

import os
import re
import shlex
from collections.abc import Iterable
from pathlib import PurePath

WINDOWS = os.name == "nt"


def quote(word: str) -> str:
    """On Windows the one spelling suits both cmd and PowerShell, wherever there is such a one."""
    if not WINDOWS:
        return shlex.quote(word)
    if re.fullmatch(r"[\w./:=+-]+", word):
        return word
    # PowerShell expands these between double quotes. Only cmd sets PROMPT.
    if re.search(r"[$`]", word) and "PROMPT" not in os.environ:
        return "'" + word.replace("'", "''") + "'"
    escaped = re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '""')
    return f'"{escaped}"'


def join(words: Iterable[str]) -> str:
    return " ".join(map(quote, words))


def path_word(path: PurePath) -> str:
    """Every shell passes forward slashes on. A leading hyphen would read as a flag."""
    text = path.as_posix()
    return f"./{text}" if text.startswith("-") else text
