"""How a command ends: the answer, how sure it is, and the next command."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from kfbench.basics import shell


class NextStep(NamedTuple):
    reason: str  # it leads up to the command, and has no final stop
    command: str


@dataclass(frozen=True)
class Conclusion:
    answer: str
    certainty: str
    next_step: NextStep
    details: Sequence[str] = ()
    alarms: Sequence[str] = ()  # they come before all else


@dataclass(frozen=True)
class Invocation:
    """The spec as the user named it, from which the next command is made."""

    spec: Path
    overrides: Sequence[str] = ()
    plugins: Sequence[Path] = ()

    def on(self, spec: Path) -> "Invocation":
        """For a spec that kfbench wrote, which holds the overrides already."""
        return replace(self, spec=spec, overrides=())

    def command(self, name: str, settings: Mapping[str, Any] | None = None, *flags: str) -> str:
        settings = settings or {}
        kept = [each for each in self.overrides if each.partition("=")[0].strip() not in settings]
        words = ["kfbench", name, shell.path_word(self.spec), *flags]
        for assignment in [*kept, *(f"{key}={_yaml(value)}" for key, value in settings.items())]:
            words += ["--set", assignment]
        if name != "export":
            for plugin in self.plugins:
                words += ["--plugin", shell.path_word(plugin)]
        return shell.join(words)


def _yaml(value: Any) -> str:
    text: str = yaml.safe_dump(
        [value], default_flow_style=True, sort_keys=False, width=math.inf, allow_unicode=True
    )
    return text.strip()[1:-1]
