"""What a figure can show of a model, and which of it shares a panel.

A quantity is a number from 0: the states, then each attitude's three angles, then the outputs.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from kfbench.models.base import System
from kfbench.runner.tracing import numbered

ANGLES = ("roll", "pitch", "yaw")
TURN = 360.0

Vectors = Sequence[tuple[str, tuple[int, ...]]]


class Panel(NamedTuple):
    name: str
    entries: tuple[int, ...]  # quantities, or series


def first_output(system: System) -> int:
    return system.states + 3 * len(system.quaternions)


def is_angle(system: System, quantity: int) -> bool:
    return system.states <= quantity < first_output(system)


def angles_of(system: System, first: int) -> tuple[int, ...]:
    """Of the quaternion that begins at this state."""
    roll = system.states + 3 * system.quaternions.index(first)
    return roll, roll + 1, roll + 2


def quantity_names(system: System) -> list[str]:
    """An angle bears its attitude's name only where it would be mistaken without."""
    outputs = [name for item in system.output_widths for name in numbered(*item)]
    attitudes = [name for name, states in system.vectors if states[0] in system.quaternions]
    plain = len(attitudes) == 1 and not set(ANGLES) & {*system.state_names, *outputs}
    angles = [angle if plain else f"{name}_{angle}" for name in attitudes for angle in ANGLES]
    return [*system.state_names, *angles, *outputs]


def quantity_vectors(system: System) -> Vectors:
    vectors = [
        (name, angles_of(system, states[0]) if states[0] in system.quaternions else states)
        for name, states in system.vectors
    ]
    first = first_output(system)
    for name, width in system.output_widths:
        if width:
            vectors.append((name, tuple(range(first, first + width))))
        first += max(width, 1)
    return vectors


def usual_states(system: System) -> list[int]:
    """With each quaternion's angles in its place."""
    shown: list[int] = []
    for state in range(system.states):
        if state in system.quaternions:
            shown += angles_of(system, state)
        elif not any(0 < state - first < 4 for first in system.quaternions):
            shown.append(state)
    return shown


def grouped(entries: Iterable[int], names: Sequence[str], vectors: Vectors) -> list[Panel]:
    """A panel for each vector, and for each entry that belongs to none or stands alone."""
    owners = {entry: name for name, members in vectors for entry in members}
    groups: dict[Any, list[int]] = {}
    for entry in entries:
        groups.setdefault(owners.get(entry, entry), []).append(entry)
    return [
        Panel(key if len(group) > 1 else names[group[0]], tuple(group))
        for key, group in groups.items()
    ]


def picked(picks: list[str | int], names: Sequence[str], vectors: Vectors) -> list[Panel]:
    """A panel for each, given by a vector's name, an entry's, or a number from 1."""
    whole = dict(vectors)
    panels = []
    for pick in picks:
        if isinstance(pick, str) and pick in whole:
            panels.append(Panel(pick, whole[pick]))
        else:
            entry = names.index(pick) if isinstance(pick, str) else pick - 1
            panels.append(Panel(names[entry], (entry,)))
    return panels


def panels_of(system: System, quantities: Iterable[int]) -> list[Panel]:
    return grouped(quantities, quantity_names(system), quantity_vectors(system))


def angles_apart(system: System, panels: list[Panel]) -> list[Panel]:
    """Where there is room: a yaw that goes round would flatten the roll and the pitch."""
    names, apart = quantity_names(system), []
    for panel in panels:
        if is_angle(system, panel.entries[0]):
            apart += [Panel(names[angle], (angle,)) for angle in panel.entries]
        else:
            apart.append(panel)
    return apart


def axis_label(system: System, panel: Panel) -> str:
    if is_angle(system, panel.entries[0]):
        return f"{panel.name} (degrees)"
    return f"coefficient of {panel.name}" if panel.entries[0] in system.regressors else panel.name
