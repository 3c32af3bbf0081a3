"""Run a batch: choose what the lanes are, pack the inputs, and call the kernel for their form."""

import functools
import math
import threading
from dataclasses import replace

import numpy as np

from kfbench.basics.values import Array
from kfbench.engine.batch import Batch, Outcome
from kfbench.engine.loop import Form, Layout, record_runs
from kfbench.engine.start_up import block_bits
from kfbench.maths.factors import smallest
from kfbench.models.entries import Inputs
from kfbench.symbolic.elementary import IN_LANES
from kfbench.symbolic.kernel import Kernel, aligned, native_width
from kfbench.symbolic.operations import INDEX, REAL
from kfbench.symbolic.record import Record, TooLong

WIDE = 16
"""The most lanes. Work is divided in multiples of this."""

CELLS, REPLICATES = 0, 1
# Compiling takes about as long as 100,000 steps of the same code. So the operations that may be
# unrolled grow with the job: from so many steps of a vector on, so many operations and states.
UNROLLING = ((0, 2_000, 6), (3e4, 9_000, 16), (2e6, 24_000, 24))
TAPE_BYTES = 100e6  # of the smoother, beyond which it takes one run at a time
SLOW = 1e7  # operations, beyond which a call must not hold up Ctrl-C

_compiling = threading.Lock()


def run(batch: Batch) -> Outcome:
    axis, width = _lanes(batch)
    inputs = batch.inputs | {"tolerance": np.full((1, 1, 1), batch.scoring.tolerance)}
    form = _form(batch, inputs, axis, width)
    with _compiling:
        kernel, names = _kernel(form)
    counts = [batch.cells, len(batch.replicates)]
    groups = [-(-count // width) if i == axis else count for i, count in enumerate(counts)]
    packed = {name: pack(values, axis, width) for name, values in inputs.items()}
    sizes = {name: getattr(batch.scoring, name) for name in ("hold", "burn_in", "unseen")}
    sizes |= batch.filter.sizes(batch) | {"block bits": block_bits(batch.steps)}
    work = groups[0] * groups[1] * batch.steps * 100 * batch.filter.cost(batch.system)
    outputs = kernel(
        packed, work > SLOW, cells=groups[0], replicates=groups[1], steps=batch.steps, **sizes
    )
    outputs = {name: unpack(values, axis, width, counts) for name, values in outputs.items()}
    columns = outputs.pop("scores").transpose(2, 0, 1).copy()
    found = dict(zip(names, columns, strict=True))
    if "ljung_box" in found:
        from scipy.special import chdtrc

        freedom, statistic = found.pop("ljung_box_freedom"), found.pop("ljung_box")
        found["whiteness_p"] = np.where(freedom > 0, chdtrc(freedom, statistic), np.nan)
    return Outcome(found, {name: values[0] for name, values in outputs.items()})


def _lanes(batch: Batch) -> tuple[int | None, int]:
    """The axis that lies across the lanes, and their number."""
    counts, n = (batch.cells, len(batch.replicates)), batch.system.states
    counts = (WIDE, counts[1]) if batch.searching else counts
    # Vectors in flight hide each other's latency, until too much of them spills from the registers.
    in_flight = 4 if n <= 2 and not batch.searching else 2 if n <= 6 else 1
    width = native_width()
    while width < min(in_flight * native_width(), max(counts), WIDE):
        width *= 2
    tape = 0
    if getattr(batch.filter, "smooth", False):
        tape = 8 * n * (3 * n + 2 * len(batch.diffuse)) * batch.steps * width
    if batch.filter.own_lanes or batch.keep or max(counts) < 3 or tape > TAPE_BYTES:
        return None, 1
    vectors = [-(-counts[axis] // width) * counts[1 - axis] for axis in (CELLS, REPLICATES)]
    # Replicates must be transposed first, so cells win a close contest. And the test of whiteness
    # needs lanes that agree on where the gaps are.
    if vectors[CELLS] <= 1.1 * vectors[REPLICATES] or (len(batch.y) > 1 and _has_gaps(batch.y)):
        return CELLS, width
    return REPLICATES, width


def _has_gaps(values: Array) -> bool:
    return math.isnan(values.max())


def _form(batch: Batch, inputs: Inputs, axis: int | None, width: int) -> Form:
    rule, filter, system, steps = batch.scoring, batch.filter, batch.system, batch.steps
    layouts = tuple(
        Layout(
            name,
            axis is not None and shape[axis] > 1,
            shape[2] - steps if shape[2] > 1 else None,
            shape[3:],
            INDEX if values.dtype.kind == "i" else REAL,
        )
        for name, values in inputs.items()
        for shape in [values.shape]
    )
    vectors = max(batch.work, steps) / width * (filter.cost(system) / 8 if filter.own_lanes else 1)
    size = max(system.states * (1 + getattr(filter, "smooth", False)), system.series)
    return Form(
        algorithm=(type(filter), repr(vars(filter) | filter.blanks())),
        system=system,
        settings=tuple(batch.settings.items()),
        layouts=layouts,
        scoring=replace(
            rule, tolerance=0, hold=0, burn_in=rule.burn_in > 0, unseen=rule.unseen > 0
        ),
        diffuse=batch.diffuse,
        gaps=_has_gaps(batch.y),
        target_gaps=bool(rule.targets) and _has_gaps(inputs["target"]),
        positive=("R",) * is_noisy(batch),
        keep=batch.keep,
        width=filter.own_lanes or width,
        budget=max(
            most * (size <= most_size) for least, most, most_size in UNROLLING if vectors >= least
        ),
        filter=filter,
    )


def is_noisy(batch: Batch) -> bool:
    """Of a search it is not asked, since the answer would change from call to call."""
    R = batch.settings.get("R")
    plain = R and not (R.formulas or batch.searching or len(R.shape) > 1)
    return bool(plain and batch.inputs["R"].min() > smallest())


@functools.lru_cache(maxsize=256)
def _kernel(form: Form) -> tuple[Kernel, list[str]]:
    """Unrolled if that fits the budget, with the same numbers. Merging may halve a record."""
    try:
        if form.budget:
            kernel, names = record_kernel(form, unrolled=True, budget=2 * form.budget)
            if kernel.operations <= form.budget:
                return kernel, names
    except TooLong:
        pass
    return record_kernel(form, unrolled=False)


def record_kernel(form: Form, unrolled: bool, budget: float = np.inf) -> tuple[Kernel, list[str]]:
    with Record(form.width, unrolled, IN_LANES, budget) as record:
        names = record_runs(form)
    return Kernel(record), names


def pack(values: Array, axis: int | None, width: int) -> Array:
    """With `axis` split into vectors, whose lanes come last. Spare lanes repeat the last one."""
    if axis is None or values.shape[axis] == 1:
        return np.ascontiguousarray(values)
    count = values.shape[axis]
    if count % width:
        values = values.take(np.arange(-(-count // width) * width), axis, mode="clip")
    split = values.reshape(*values.shape[:axis], -1, width, *values.shape[axis + 1 :])
    turned = split.transpose(*range(axis + 1), *range(axis + 2, split.ndim), axis + 1)
    packed = aligned(turned.shape, values.dtype, np.empty)
    packed[...] = turned
    return packed


def unpack(values: Array, axis: int | None, width: int, counts: list[int]) -> Array:
    if axis is None:
        return values
    split = values.transpose(*range(axis + 1), -1, *range(axis + 1, values.ndim - 1))
    joined = split.reshape(*split.shape[:axis], -1, *split.shape[axis + 2 :])
    return joined[: counts[0], : counts[1]]
