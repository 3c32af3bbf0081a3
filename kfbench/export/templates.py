"""The fixed text of the exported files, which lies in the folder `text`."""

import re
import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from string import Template

import numpy as np

from kfbench.basics.values import Array
from kfbench.export.names import Names
from kfbench.export.replay import Replay
from kfbench.symbolic.language import Language


def filled(template: str, parts: Mapping[str, object]) -> str:
    """A list is lines. An empty one leaves no line behind."""
    text = (Path(__file__).parent / "text" / template).read_text("utf-8")
    text = re.sub(r"(?m)^\$(\w+)\n", lambda line: "" if parts[line[1]] == [] else line[0], text)
    joined = {k: "\n".join(v) if isinstance(v, list) else v for k, v in parts.items()}
    return Template(text).substitute(joined)


def listed(numbers: Iterable[str], indent: int = 4) -> list[str]:
    """The entries of a table, on lines of a readable length."""
    margin, text = " " * indent, ", ".join(numbers) + ","
    return textwrap.wrap(
        text, 98, initial_indent=margin, subsequent_indent=margin, break_long_words=False
    )


def bracketed(rows: Iterable[Iterable[str]], brackets: str) -> list[str]:
    """The rows of a matrix."""
    texts = ("\n".join(listed(row, 5))[5:-1] for row in rows)
    return [f"    {brackets[0]}{text}{brackets[1]}," for text in texts]


def shared_parts(
    names: Names, replay: Replay, language: Language, brackets: str
) -> dict[str, object]:
    """What the templates of all languages have in common."""
    subject, expected, number = names.subject, replay.expected, language.number

    def table(values: Array) -> list[str]:
        return bracketed((map(number, row) for row in values.tolist()), brackets)

    return {
        "name": names.stem,
        "states": subject.system.states,
        "series": subject.system.series,
        "inputs": len(subject.columns),
        "and_inputs": ", inputs" if subject.columns else "",
        "first_state": names.indices["STATE"][0],
        "tiny": number(names.recording.tiny),
        "lags": subject.lags,
        "tolerance": number(replay.tolerance),
        "floor": listed(map(number, expected.floor.tolist())),
        "rows": table(replay.rows),
        "expected": table(np.hstack([expected.x, expected.sd])),
    }
