"""Fit the candidates to a part of the data, and pick one by its one-step-ahead likelihood."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kfbench.basics.errors import InputError, suggest
from kfbench.basics.values import Array
from kfbench.data.series import Series
from kfbench.runner.plan import Plan
from kfbench.runner.tracing import trace_runs
from kfbench.search.profile import reach
from kfbench.spec.document import Document
from kfbench.starters.candidates import Candidate, candidates, step_variances
from kfbench.tuning.coordinates import BOUND
from kfbench.tuning.criterion import Criterion
from kfbench.tuning.maximum import maximise
from kfbench.tuning.objective import Objective

STRETCH, STRETCHES, MOST_SERIES = 1500, 3, 12
CLOSE = 3.0  # the log-likelihood that a model must gain for each unit of its size
UNNOTICED = 0.05  # in log-likelihood
MOST_WILD = 0.25  # beyond this share they are no outliers, and the model is at fault
FIRST_WILD = 0.01
LARGE = 4  # states, beyond which a model is fitted on one stretch and from one start
ITERATIONS = 40  # a starter needs its numbers to three digits, and `tune` does the rest


@dataclass(frozen=True)
class Fit:
    candidate: Candidate
    values: dict[str, Any]  # what was learnt: Q or the rates, R, and perhaps `outliers`
    vanishing: tuple[str, ...]  # those of them that the data cannot tell from 0
    evidence: Array  # the log density of each row, given those before it; NaN where there is none
    spread: float  # the usual variance of a prediction
    score: float = 0.0  # the sum of `evidence` on the rows that all fits score

    @property
    def merit(self) -> float:
        return self.score - CLOSE * self.candidate.size


@dataclass(frozen=True)
class Comparison:
    chosen: Fit
    fits: list[Fit]  # the highest score first
    rows: int  # that all of them score
    sampled: bool  # whether a part of the data stood for the whole
    asked: bool  # whether the user named the model
    step_variance: float  # of the data, for scale


def compare(series: list[Series], alike: bool, wanted: str | None = None) -> Comparison:
    """`wanted` names the model to take, whatever its score."""
    part, least = _sample(series, STRETCHES), _sample(series, 1)
    tried = candidates(series, alike, max(each.y.shape[1] for each in least) / 2)
    if wanted and wanted not in (names := dict.fromkeys(c.name for c in tried)):
        fix = suggest(wanted, names, "It tries")
        raise InputError(f"`init` does not try {wanted} on this data. {fix}", "model")
    sizes = step_variances(part) / 3
    R = float(sizes.mean()) if alike else sizes.tolist()
    fits, faults = list[Fit](), list[Exception]()

    def add(candidate: Candidate) -> None:
        try:
            fit = _fit(candidate, R, part, least)
        except (InputError, np.linalg.LinAlgError) as error:  # the others may still fit
            faults.append(error)
        else:
            if _is_sound(fit, part):
                fits.append(fit)

    def best() -> Fit:
        allowed = [fit for fit in _scored(fits)[0] if wanted in (None, fit.candidate.name)]
        if not allowed:
            fix = f"The first fault was: {faults[0]}" if faults else "Check `y` and `time`."
            raise InputError(f"no model could be fitted. {fix}", "data")
        return max(allowed, key=lambda fit: fit.merit)

    for candidate in tried:
        add(candidate)
    # Wild values show under any model, so one fit says whether the others are worth their time.
    add((leader := best().candidate).robust())
    if best().candidate.outliers:
        for candidate in (each for each in tried if each is not leader):
            add(candidate.robust())
    scored, rows = _scored(fits)
    sampled = sum(s.y.size for s in part) < sum(s.y.size for s in series)
    scored.sort(key=lambda fit: -fit.score)
    return Comparison(best(), scored, rows, sampled, bool(wanted), float(sizes.min()))


def _sample(series: list[Series], stretches: int) -> list[Series]:
    """Stretches from all over the data, since a log often starts with a device at rest."""
    rows = sum(each.y.shape[1] for each in series)
    values = sum(np.isfinite(each.y).any(axis=2).sum() for each in series)
    length = int(STRETCH * min(8, rows / max(values, 1)))
    if rows <= stretches * length and len(series) <= MOST_SERIES:
        return series
    pieces = []
    for each in series:
        count = each.y.shape[1]
        parts = max(1, round(count / length))
        ends = np.linspace(0, count, parts + 1).astype(int)
        pieces += [_cut(each, slice(*ends[i : i + 2])) for i in range(parts)]
    counts = np.array([np.isfinite(piece.y).any(axis=2).sum() for piece in pieces])
    full = np.flatnonzero(counts >= counts.max() / 10)
    room = round(stretches * length / np.mean([pieces[i].y.shape[1] for i in full]))
    count = min(len(full), MOST_SERIES, max(room, stretches))
    return [pieces[full[int((k + 0.5) * len(full) / count)]] for k in range(count)]


def _cut(series: Series, rows: slice) -> Series:
    parts: dict[str, Any] = {}
    for name in ("y", "x", "truth", "time", "dt", "t"):
        if np.ndim(values := getattr(series, name)):
            parts[name] = values[:, rows] if values.ndim == 3 else values[rows]
    return replace(series, **parts)


def _plan(candidate: Candidate, values: dict[str, Any], series: list[Series]) -> Plan:
    own = {name: value for name, value in values.items() if name not in candidate.rates}
    spec = {
        "data": {"file": "", "y": list(range(1, series[0].y.shape[2] + 1))},
        "parameters": {name: values[name] for name in candidate.rates},
        "model": candidate.model,
        "filter": {"type": "kalman", "Q": candidate.Q, "P0": "diffuse"} | own,
        "convergence": {"target": "none"},
        "whiteness_lags": 0,
        "tune": {"parameters": list(values)},
    }
    return Plan(Document.of(spec), in_memory=series, quiet=True)


def _fit(candidate: Candidate, R: Any, series: list[Series], least: list[Series]) -> Fit:
    start = (candidate.rates or {"Q": candidate.Q}) | {"R": R}
    if candidate.outliers:
        start["outliers"] = FIRST_WILD
    large = candidate.by_component and candidate.states > LARGE
    plan = _plan(candidate, start, least if large else series)
    objective = Objective(Criterion(plan), plan.setup(0))
    coordinates = objective.coordinates
    point, lifted = _lift(objective, maximise(objective, ITERATIONS).point)
    values = {name: each[0].tolist() for name, each in coordinates.decode(point[None]).items()}
    vanishing = tuple(name for name, own in coordinates.slices.items() if lifted[own].all())
    evidence, spreads = [], []
    for run in trace_runs(_plan(candidate, values, series), 0, range(len(series))):
        variances = run.trace["prediction_var"]
        scored = (np.isfinite(variances) | np.isnan(run.trace["y"])).all(axis=1)
        scored &= ~np.isnan(run.trace["y"]).all(axis=1)
        scored &= np.arange(run.steps) >= run.scores["start_up"]
        evidence += [np.full(run.system.lags, np.nan)]
        evidence += [np.where(scored, run.trace["log_evidence"], np.nan)]
        spreads += variances[scored & np.isfinite(variances).all(axis=1)].min(axis=1).tolist()
    spread = float(np.median(spreads)) if spreads else 0.0
    return Fit(candidate, values, vanishing, np.concatenate(evidence), spread)


def _lift(objective: Objective, point: Array) -> tuple[Array, np.ndarray]:
    """A variance that fell to 0 rises until it starts to matter, for the grid to centre on."""
    is_variance, eye = objective.coordinates.is_variance, np.eye(len(point))
    here, *at_zero = objective(np.vstack([point, np.where(eye, -BOUND, point)]))
    lifted = is_variance & (np.array(at_zero) >= here - UNNOTICED)
    point = point.copy()
    if lifted.any():
        rooms = np.maximum(5 - point[lifted], 0)
        point[lifted] += reach(objective, point, eye[lifted], rooms, here - UNNOTICED, 7)
    return point, lifted


def _is_sound(fit: Fit, series: list[Series]) -> bool:
    if not np.isfinite(fit.evidence).any() or np.isinf(fit.evidence).any():
        return False
    if not fit.candidate.outliers:
        return True
    # On rounded values the likelihood has no bound: repeats are exact, and every change is wild.
    columns = np.concatenate([each.y[0] for each in series]).T
    rounding = min(np.diff(np.unique(y[~np.isnan(y)])).min(initial=np.inf) for y in columns)
    return bool(fit.values["outliers"] <= MOST_WILD and fit.spread > rounding**2 / 12)


def _scored(fits: list[Fit]) -> tuple[list[Fit], int]:
    common = np.isfinite([fit.evidence for fit in fits]).all(axis=0)
    return [replace(f, score=float(f.evidence[common].sum())) for f in fits], int(common.sum())
