"""From a plan to learnt parameters, with how far they can be trusted."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kfbench.runner.plan import Plan
from kfbench.runner.problem import Problem
from kfbench.tuning import innovations, methods, unknowns
from kfbench.tuning.coordinates import Values
from kfbench.tuning.intervals import Uncertainty, uncertainty
from kfbench.tuning.objective import Objective
from kfbench.tuning.surface import surface as map_surface


@dataclass(frozen=True)
class Tuned:
    """Learnt parameters, in the shape they started with. None marks what cannot be estimated."""

    method: str
    status: str  # converged, iteration_limit, stalled, or collapsed: a variance tends to zero
    parameters: dict[str, Any]
    std_errors: dict[str, Any]
    lower: dict[str, Any]  # 95% intervals, from the profile likelihood
    upper: dict[str, Any]
    log_likelihood: float | None
    iterations: int
    collapsed: list[str]
    path: dict[str, np.ndarray] = field(repr=False)  # columns: EM's iterations, or the surface
    consistency: str = ""  # the verdict on the tuned filter's innovations
    evidence: dict[str, Any] = field(default_factory=dict)  # what that rests on
    objective: dict[str, Any] = field(default_factory=dict)  # its name, at the start, and tuned
    holdout: dict[str, Any] | None = None  # the same, on data that the fit did not see
    shortfall: float | None = None  # how far below the maximum EM ended
    rescaled: bool = False  # a factor that the objective cannot see was set by the errors' size
    at_limit: list[str] = field(default_factory=list)  # those that a min or a max holds back

    @property
    def verdict(self) -> innovations.Verdict:
        """Its rows are steps of the replicate `evidence["replicate"]`, which counts from 0."""
        known = {k: v for k, v in self.evidence.items() if k in innovations.Verdict._fields}
        return innovations.Verdict(self.consistency, **known)


def fit(plan: Plan, surface: bool = False) -> Tuned:
    """`surface` also maps the objective about its peak, which costs more than finding it."""
    objective = Objective(plan)
    coordinates, by_em = objective.coordinates, objective.settings.method == "em"
    found = methods.by_em(objective) if by_em else methods.by_search(objective)
    at_peak = found.status in ("converged", "collapsed")
    if at_peak and objective.name == "likelihood" and objective.smooth:
        doubt = uncertainty(objective, found.peak)
    else:
        doubt = Uncertainty.unknown(objective)
    verdict, replicate = _verdict(objective, found.values)
    evidence = {k: v for k, v in verdict._asdict().items() if k != "name" and _is_plain(v)}
    gain, labels = _gain(objective, found.values, objective.fitted), coordinates.labels
    held_back = coordinates.at_limit(found.peak) & (coordinates.entry >= 0)
    return Tuned(
        method=objective.settings.method,
        status=found.status,
        parameters=coordinates.shaped(coordinates.entries(found.values)[0]),
        std_errors=coordinates.shaped(doubt.std_errors),
        lower=coordinates.shaped(doubt.lower),
        upper=coordinates.shaped(doubt.upper),
        log_likelihood=_log_likelihood(objective, found.values, gain),
        iterations=found.iterations,
        collapsed=[labels[entry] for entry in coordinates.entry[found.gone]],
        path=map_surface(objective, found.peak) if surface and not by_em else found.path,
        consistency=verdict.name,
        evidence=evidence | {"replicate": replicate} if verdict.name else {},
        objective=gain,
        holdout=_gain(objective, found.values, objective.held) if objective.held else None,
        shortfall=found.shortfall,
        rescaled=found.rescaled,
        at_limit=[labels[entry] for entry in coordinates.entry[held_back]],
    )


def _is_plain(value: Any) -> bool:
    """Whether JSON can hold it."""
    return bool(np.isfinite(value)) if isinstance(value, float) else True


def _finite(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _gain(objective: Objective, values: Values, problems: list[Problem]) -> dict[str, Any]:
    parts = objective.coordinates.parts
    both = {name: np.concatenate([parts[name].start[None], values[name]]) for name in values}
    before, after = objective.figure(both, problems)
    return {"name": objective.name, "start": _finite(before), "tuned": _finite(after)}


def _log_likelihood(objective: Objective, values: Values, gain: dict[str, Any]) -> float | None:
    if not objective.setup.filter.gives_variance:
        return None
    if objective.name == "likelihood" and objective.runs == 1:
        return gain["tuned"]
    return _finite(objective.log_likelihood(values, objective.fitted)[0])


def _verdict(objective: Objective, values: Values) -> tuple[innovations.Verdict, int]:
    """On the rows that were fitted: of the separate series end to end, or of the first replicate.

    Also returns the series that the verdict's rows are in.
    """
    if not objective.gives_innovations:
        return innovations.Verdict(""), 0
    traces = []
    for problem in objective.fitted[: objective.plan.series]:
        batch = objective.batch(values, problem).single(0, 0)
        rule = replace(batch.scoring, outputs=frozenset({"steps", "standardised", "outlier"}))
        trace = batch.filter.run(replace(batch, scoring=rule, keep=("steps",), work=0)).trace
        trace["standardised"][0, : objective.plan.spec.burn_in] = np.nan
        traces.append(trace)
    joined = {name: np.concatenate([trace[name][0] for trace in traces]) for name in traces[0]}
    verdict = innovations.judge(joined["standardised"], wild=joined.get("outlier"))
    return innovations.within_one(verdict, [trace["standardised"].shape[1] for trace in traces])


def tuned_spec(plan: Plan, tuned: Tuned) -> dict[str, Any]:
    """One cell, with the learnt values. Its formulas stay as they were written."""
    setup, declared = plan.setup(0), plan.spec.parameters
    learnt = unknowns.with_values(setup, tuned.parameters)
    dropped = ("grid", "figures", "table_caption")
    spec = {key: value for key, value in plan.resolved().items() if key not in dropped}
    spec |= {"name": f"{plan.name}_tuned", "data": setup.data.as_spec()}
    spec |= {"model": learnt.model.as_spec(), "filter": learnt.filter.as_spec()}
    for name, value in learnt.parameters.items():
        written = spec["parameters"][name]
        changed = written | {"value": value} if isinstance(written, dict) else value
        spec["parameters"] = spec["parameters"] | {name: changed}
    if setup.simulated:  # the data stays that of the declared values
        before = {k: v.value for k, v in declared.items() if v.value != learnt.parameters[k]}
        if before:
            spec["data"]["parameters"] = before | (setup.data.parameters or {})
    return spec
