"""The loop over time, recorded once for every filter on every model."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from kfbench.engine import scores
from kfbench.engine.batch import Scoring
from kfbench.engine.diffuse_smoother import DiffuseSmoother
from kfbench.engine.estimate import Estimate, Report
from kfbench.engine.hindsight import Hindsight
from kfbench.engine.smoother import Smoother
from kfbench.engine.start_up import StartUp
from kfbench.engine.step import Step
from kfbench.models.base import System
from kfbench.models.entries import Entries
from kfbench.symbolic.expression import Value, apply, divide, minimum, sqrt, tracing, where
from kfbench.symbolic.record import Buffer, Variable, loop, span, total, when
from kfbench.symbolic.tensors import Tensor, dot, in_registers, memory, view, zeros

INDEXED = ("y", "scales")  # inputs that stay in memory, for loops that are not unrolled


class Layout(NamedTuple):
    """Of an input, after its axes of cells and replicates."""

    name: str
    varying: bool
    lead: int | None  # its rows before the first step; None if it has one row for all
    shape: tuple[int, ...]
    kind: str


@dataclass(frozen=True)
class Form:
    """All that a kernel depends on. Batches of one form share it."""

    algorithm: Any  # the filter's class, and those of its keys that are not inputs
    system: System
    settings: tuple[tuple[str, Entries], ...]
    layouts: tuple[Layout, ...]
    scoring: Scoring  # its counts of steps only say whether they are 0
    diffuse: tuple[int, ...]
    gaps: bool
    target_gaps: bool
    positive: tuple[str, ...]  # the settings whose variances are above 0 in every lane
    keep: tuple[str, ...]
    width: int
    budget: int  # of operations, up to which the kernel is unrolled
    filter: Any = field(compare=False)


class Run:
    """The inputs and outputs of one cell on one replicate, or of a vector of such."""

    def __init__(
        self, form: Form, buffers: dict[str, Tensor], cell: Value, replicate: Value
    ) -> None:
        self.system, self.settings, self.gaps = form.system, dict(form.settings), form.gaps
        self.diffuse = form.diffuse
        self.smoothing, self.keep = getattr(form.filter, "smooth", False), form.keep
        self.size, self.steps = tracing.record.size, tracing.record.size("steps")
        self._place, self._varying = (cell, replicate), not form.filter.own_lanes
        self.positive, self._wanted = form.positive, form.scoring.outputs
        self._leads = {layout.name: layout.lead for layout in form.layouts}
        self._inputs, self._outputs = dict[str, Any](), dict[str, Buffer]()
        for name, whole in buffers.items():
            found = whole[minimum(cell, whole.shape[0] - 1), minimum(replicate, whole.shape[1] - 1)]
            if self._leads[name] is None:  # read once, so that work on it can leave the loop
                found = found[0]
                if type(found) is Tensor and in_registers() and name not in INDEXED:
                    found = found.copy()
            self._inputs[name] = found

    def by_row(self, name: str) -> bool:
        return self._leads[name] is not None

    def read(self, name: str, t: Value, back: int = 0) -> Any:
        lead = self._leads[name]
        return self._inputs[name] if lead is None else self._inputs[name][t + (lead - back)]

    def output(self, name: str, *shape: Value) -> Tensor:
        if name not in self._outputs:
            whole = (self.size("cells"), self.size("replicates"), *shape)
            self._outputs[name] = memory(name, whole, "output", self._varying).store.buffer
        return view(self._outputs[name])[self._place]

    def write(self, name: str, rows: Value, row: Value, values: Any) -> None:
        """One row of an output. Where the lanes are the filter's own, they all agree."""
        shape = values.shape if type(values) is Tensor else ()
        if name == "scores" or not self._wanted or name in self._wanted:
            self.output(name, rows, *shape)[row] = values if self._varying else _first_lane(values)


def _first_lane(values: Any) -> Any:
    if type(values) is not Tensor:
        return apply("lane_first", values)
    first = memory("", values.shape, "scratch", False)
    for i in span(len(values)):
        first[i] = _first_lane(values[i])
    return first


def declare(layouts: tuple[Layout, ...]) -> dict[str, Tensor]:
    size, buffers = tracing.record.size, {}
    for name, varying, lead, shape, kind in layouts:
        rows = 1 if lead is None else size("steps") + lead
        whole = (size(f"cells of {name}"), size(f"replicates of {name}"), rows, *shape)
        buffers[name] = memory(name, whole, "input", varying, kind)
    return buffers


def record_runs(form: Form) -> list[str]:
    """Into the open record. Returns the names of the columns of the output `scores`."""
    buffers, size = declare(form.layouts), tracing.record.size
    for replicate in loop(0, size("replicates"), watched=True):
        for cell in loop(0, size("cells"), watched=True):
            run = Run(form, buffers, cell, replicate)
            found = _record_run(form, run)
            names = [name for name in found if name in (form.scoring.outputs or found)]
            for column, name in enumerate(names):
                run.write("scores", len(names), column, found[name])
    return names


def _record_run(form: Form, run: Run) -> scores.Scores:
    first = Step(run, 0)
    filter = form.filter.without_inputs().recorded(first)
    if not run.smoothing:
        return _filter(form, run, first, filter, filter.start(first))
    if not run.diffuse and filter.outliers is None:
        smoother = Smoother(first)
        return _filter(form, run, first, filter, smoother, smoother)
    # What the filter finds out about the start and the wild values needs a pass of its own.
    estimate = filter.start(first)
    hindsight = None if filter.outliers is None else Hindsight(first, run.steps)
    if hindsight:
        estimate.screen.log = hindsight
    found = _filter(form, run, first, filter, estimate)
    smoother = DiffuseSmoother(first, estimate.start) if run.diffuse else Smoother(first)
    if hindsight:
        hindsight.revise()
        smoother.screen = hindsight
    for t in loop(0, run.steps, watched=True):
        smoother.before(t)
        _predict(filter, smoother, step := first.at(t))
        filter.update(smoother, step)
        smoother.after(t)
    return found | scores.if_finite(_smooth(form, run, first, smoother), estimate.m)


def _predict(filter: Any, estimate: Estimate, step: Step) -> None:
    with when(step.t >= filter.prior_at if getattr(filter, "prior_at", 0) else True):
        filter.predict(estimate, step)


def _filter(
    form: Form,
    run: Run,
    first: Step,
    filter: Any,
    estimate: Estimate,
    smoother: Smoother | None = None,
) -> scores.Scores:
    rule, tracing_steps = _recorded(form.scoring, run), "steps" in form.keep
    start_up = StartUp(first.series, run.steps, run.size("block bits")) if run.diffuse else None
    common = any(each.name == "common" for each in form.layouts)
    predictions = scores.Predictions(first, rule, common, start_up)
    divergence, errors = scores.Divergence(), None
    if rule.targets:
        nees = rule.is_truth and len(rule.targets) == first.states and filter.gives_variance
        late, gaps = (3 * run.steps) >> 2, form.target_gaps or form.scoring.unseen > 0
        errors = scores.Errors(rule, late, gaps, nees, start_up)

    for t in loop(0, run.steps, watched=True):
        step = first.at(t)
        if smoother:
            smoother.before(t)
        _predict(filter, estimate, step)
        if tracing_steps:
            prior_variance = _keep(run, step, estimate.marginal(), "predicted")
        report = filter.update(estimate, step)
        if smoother:
            smoother.after(t)
        if tracing_steps:
            _keep_update(run, estimate, report, prior_variance)
        if "clouds" in form.keep and estimate.P:
            run.write("covariance", run.steps, t, estimate.marginal().covariance())
        if start_up:
            start_up.add(report)
        with when(t >= rule.burn_in if form.scoring.burn_in else True):
            predictions.add(report)
        if errors:
            unseen = t >= rule.unseen if form.scoring.unseen else True
            with when(scores.has_target(step, form.target_gaps) & unseen):
                errors.add(estimate.marginal(), step)
        divergence.add(estimate, report)  # last, so that its rare branch does not split the step

    found = {"start_up": start_up.conclude()} if start_up else {}
    found |= predictions.scores() | (errors.scores() if errors else {})
    if not predictions.gaussian and "states" in found:  # then NEES has no chi-square law to test
        found["states"] = math.nan
    if not filter.gives_variance:
        found = {k: v for k, v in found.items() if "likelihood" not in k and k != "nis"}
    if smoother:
        found |= _smooth(form, run, first, smoother)
    if tracing_steps and estimate.P:
        run.write("last_covariance", 1, 0, estimate.marginal().covariance())
    return scores.concluded(found, divergence, estimate.m, run.steps)


def _recorded(rule: Scoring, run: Run) -> Any:
    counts = {name: run.size(name) for name in ("hold", "burn_in", "unseen")}
    return replace(rule, tolerance=run.read("tolerance", 0), **counts)


def _keep(run: Run, step: Step, estimate: Estimate, name: str) -> Value:
    """Trace a mean and its variances, and return their average."""
    run.write(name, run.steps, step.t, estimate.m)
    if not estimate.P:
        return 1.0
    variances = estimate.variances()
    run.write("var" if name == "state" else f"{name}_var", run.steps, step.t, variances)
    return total(variances[i] for i in span(step.states)) / step.states


def _keep_update(run: Run, estimate: Estimate, report: Report, prior_variance: Value) -> None:
    step, gain = report.step, report.gain.copy()
    seen = scores.any_seen(step)
    scored = total(where(report.scored(i), 1.0, 0.0) for i in span(step.series)) > 0.0
    for i in span(step.states):
        gain[i] = where(seen, gain[i], math.nan)
    standardised = zeros(step.series)
    for i in span(step.series):
        z = report.error[i] * sqrt(report.precision[i])
        standardised[i] = where(report.scored(i), z, math.nan)
    _keep(run, step, estimate.marginal(), "state")
    for name, values in {
        "prediction": report.prediction,
        "prediction_var": report.prediction_var,
        "log_evidence": where(scored, report.log_evidence(), math.nan),
        "standardised": standardised,
        "prior_var": prior_variance,
        "gain": gain,
        "learning_rate": where(seen, report.rate.value * prior_variance, math.nan),
        **estimate.own,
    }.items():
        run.write(name, run.steps, step.t, values)


def _smooth(form: Form, run: Run, first: Step, smoother: Smoother) -> scores.Scores:
    n, rule = first.states, form.scoring
    squared, count = Variable(), Variable()

    def keep_moments(row: Value, x: Estimate) -> None:
        if "moments" in form.keep:
            run.write("smoothed_mean", run.steps + 1, row, x.m)
            run.write("smoothed_covariance", run.steps + 1, row, x.covariance())

    for t in smoother.backwards():
        step, x = first.at(t), smoother.smoothed()
        keep_moments(t + 1, x)
        if "moments" in form.keep:
            run.write("smoothed_cross", run.steps, t, smoother.cross())
        if "steps" in form.keep:
            _keep(run, step, x, "smooth")
        if rule.targets:
            with when(scores.has_target(step, form.target_gaps)):
                d = scores.errors_of(step, x.m, rule)
                squared.value += dot(d, d)
                count.value += len(d)
    keep_moments(0, x := smoother.smoothed())
    found = {"smooth_rmse": sqrt(divide(squared.value, count.value))} if rule.targets else {}
    variances = x.variances()
    for i in range(n if form.filter.prior_at == 0 else 0):
        found |= {f"smooth0_{i + 1}": x.m[i], f"smooth0_var_{i + 1}": variances[i]}
    return found
