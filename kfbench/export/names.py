"""What things are called in the exported source. Users' text gets there only through here."""

import keyword
import re
import sys
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kfbench.basics.errors import InputError
from kfbench.basics.values import Array
from kfbench.export.replay import constant_values
from kfbench.export.steps import ARGUMENT, FIELD, Recording
from kfbench.models.scope import COLUMN, FIRST, PARAMETER
from kfbench.results.folder import safe_name
from kfbench.symbolic.language import Language

CODES = ("OK", "BAD_ARGUMENT", "NOT_FINITE")
SIZES = ("STATES", "SERIES", "INPUTS", "OUTPUTS", "READINGS")
FUNCTIONS = ("real", "filter", "init", "predict", "update", "variance", "covariance", "factor")
ARGUMENTS = ("dt", "y", "inputs", "m0", "values", "variances", "readings")
# A file of one of these names would hide one that the export, or its reader, includes or imports.
LIBRARIES = {*sys.stdlib_module_names, "numpy", "stdio", "stddef", "stdint", "stdlib", "features"}
LIBRARIES |= {"float", "limits", "arduino"}
LONGEST = 40  # of a name: C99 tells identifiers apart by their first 63 characters


def identifier(text: str) -> str:
    """ASCII letters, digits and single underscores. It may be empty, or start with a digit."""
    letters = unicodedata.normalize("NFKD", text.replace("ß", "ss"))
    plain = "".join(c for c in letters if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9]+", "_", plain)[:LONGEST].strip("_")


def file_stem(name: str) -> str:
    word = identifier(name)
    if not word[:1].isalpha():
        return f"filter_{word}".rstrip("_")
    clashes = keyword.iskeyword(word) or word.lower() in LIBRARIES or safe_name(word) != word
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


@dataclass
class Constant:
    """An input of the kernel. Its entries have names, or it is a table, as the code reads it."""

    title: str
    name: str
    values: Array
    labels: list[str] | None = None  # of a vector's entries
    entries: dict[int, str] = field(default_factory=dict)
    is_table: bool = False

    @property
    def caption(self) -> str:
        return harmless(f"{self.title}, row after row" if self.values.ndim > 1 else self.title)

    def terms(self, language: Language) -> list[str]:
        """Of the table: each entry's name, or else its number."""
        values = enumerate(self.values.ravel().tolist())
        return [self.entries.get(i) or language.number(value) for i, value in values]


class Names:
    """The vocabulary of one language. `prefix` starts the constants, and `owner` the fields.

    `given` is the template of the test that an optional argument was passed.
    """

    def __init__(self, recording: Recording, prefix: str, owner: str, given: str) -> None:
        self.recording, self.prefix, self.owner, self.given = recording, prefix, owner, given
        subject = self.subject = recording.subject
        self.stem = file_stem(subject.name)
        self.titles = {
            "STATE": list(subject.system.state_names),
            "SERIES": list(subject.series.names),
            "INPUT": [column.name for column in subject.columns],
            "OUTPUT": subject.output_names,
            "READING": [name.removeprefix(FIRST + COLUMN) for name in subject.readings],
        }
        self.words = {group: distinct(titles) for group, titles in self.titles.items()}
        # A linear model's states are "state 1" and so on, which need not be said twice.
        if all(re.fullmatch(r"STATE_\d+", word) for word in self.words["STATE"]):
            self.words["STATE"] = [word.removeprefix("STATE_") for word in self.words["STATE"]]
        self.indices = {
            group: [f"{prefix}{group}_{word}" for word in words]
            for group, words in self.words.items()
        }
        self.constants: dict[str, Constant] = {}
        self.arguments: set[str] = set()  # those that were read
        self._taken = {
            prefix + word for word in (*CODES, *SIZES, "H", "NO_MAIN", "TINY", "HAS_DOUBLE")
        }
        self._taken |= {f"{self.stem}_{word}" for word in FUNCTIONS}
        self._taken |= {*ARGUMENTS, *(n for v in self.indices.values() for n in v)}
        for name in subject.batch.inputs:
            if name.startswith(PARAMETER) and name in recording.read:  # first, and as declared
                self.entry(name, 0)

    def optional_sizes(self) -> dict[str, int]:
        """Of the arrays that only some specs have."""
        counts = {group: len(self.titles[group]) for group in ("OUTPUT", "READING")}
        return {f"{self.prefix}{group}S": count for group, count in counts.items() if count}

    def taken(self, name: str) -> bool:
        return name in self._taken

    def status(self, code: int) -> str:
        return self.prefix + CODES[code]

    def entry(self, buffer: str, place: int | str) -> str:
        if buffer.startswith(ARGUMENT):
            self.arguments.add(name := buffer.removeprefix(ARGUMENT))
            if name.endswith(" given"):
                return self.given.format(name.removesuffix(" given"))
            return name if name == "dt" else f"{name}[{self._index(buffer, place)}]"
        if buffer.startswith(FIELD):
            member = self.recording.fields[buffer.removeprefix(FIELD)]
            index = "" if member.size is None else f"[{self._index(buffer, place)}]"
            return f"{self.owner}{member.name}{index}"
        constant = self._constant(buffer)
        if not constant.values.ndim:
            return constant.entries.setdefault(0, constant.name)
        if isinstance(place, int):
            return self._entry_name(constant, place)
        constant.is_table = True
        if constant.labels:
            for i in np.flatnonzero(constant.values):
                self._entry_name(constant, int(i))
        return f"{constant.name}[{place}]"

    def hint(self, buffer: str, place: int) -> str:
        name, group = buffer.partition(" ")[2], self._group(buffer)
        if pairs := self.recording.filled.get(name):
            return "_".join([name, *(self.words["STATE"][i].lower() for i in pairs[place])])
        if group:
            return f"{name}_{self.words[group][place].lower()}"
        member = self.recording.fields.get(name)
        return f"{name}_{place}" if member and member.size else name

    def _group(self, buffer: str) -> str | None:
        """What the entries of a field or an argument belong to."""
        name = buffer.partition(" ")[2]
        member = self.recording.fields.get(name) if buffer.startswith(FIELD) else None
        kinds = {
            "STATE": "x D m0",
            "SERIES": "y outlier jump rejected last_precision waited longest",
            "INPUT": "inputs held previous",
            "OUTPUT": "values variances",
            "READING": "readings",
        }
        kind = member.kind if member else name
        return next((group for group, words in kinds.items() if kind in words.split()), None)

    def _index(self, buffer: str, place: int | str) -> str:
        group = self._group(buffer)
        return self.indices[group][place] if group and isinstance(place, int) else str(place)

    def _unique(self, name: str) -> str:
        while name in self._taken:
            name += "_2"
        self._taken.add(name)
        return name

    def _entry_name(self, constant: Constant, place: int) -> str:
        if place not in constant.entries:
            numbers = "_".join(str(i + 1) for i in np.unravel_index(place, constant.values.shape))
            label = constant.labels[place] if constant.labels else numbers
            constant.entries[place] = self._unique(f"{constant.name}_{label}")
        return constant.entries[place]

    def _constant(self, name: str) -> Constant:
        if name not in self.constants:
            subject, values = self.subject, constant_values(self.subject, name)
            title = name.replace(COLUMN, "", 1).replace("modes.", "mode ", 1).replace(".", " ", 1)
            if subject.single and np.abs(values).max() > np.finfo(np.float32).max:
                raise InputError(
                    f"{title} holds {np.abs(values).max():g}, and float32 ends at 3.4e38. "
                    "Make it smaller, or leave out --float32."
                )
            word = identifier(title.replace(PARAMETER, "param ", 1)).upper()
            setting, labels = name.rpartition(".")[2], None
            if values.ndim == 1 and name in subject.batch.settings:
                labels = distinct(subject.problem.names(setting))
            self.constants[name] = Constant(title, self._unique(self.prefix + word), values, labels)
        return self.constants[name]
