"""What a tuning optimises, as a function of many points at once. The points are the lanes."""

import logging
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from kfbench.basics.errors import InputError
from kfbench.basics.values import Array
from kfbench.engine.batch import Batch
from kfbench.models.scope import PARAMETER
from kfbench.runner.plan import Plan
from kfbench.runner.problem import Problem
from kfbench.spec.schema import Tune
from kfbench.tuning import unknowns
from kfbench.tuning.climbing import Terrain
from kfbench.tuning.coordinates import Coordinates, Values

log = logging.getLogger(__name__)

VALUES_AT_ONCE, MOST_VALUES = 2e6, 2e8
PASSES = 2000  # about what a search takes, which says how much compiling is worth it
CHEAP = 4000  # a Hessian's cost, below which a call's overhead outweighs many more points
SHARPNESS = 1000  # an error's logarithm times this is about as curved as a log-likelihood


class Objective:
    """Axes of the grid only supply their first values."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.settings = plan, plan.spec.tune or Tune()
        self.name = self.settings.objective or "likelihood"
        self.score = "log_likelihood" if self.name == "likelihood" else self.name
        first = plan.problems(0, range(1))[0]
        with plan.locating(0):
            self._check(first)
            parts = unknowns.parts_of(plan.spec, first, self.settings.parameters)
        self.coordinates = coordinates = Coordinates(parts)
        starts = {p.name: int(p.start) if p.whole else p.start.tolist() for p in parts}
        self.setup = unknowns.with_values(first.setup, starts)
        filter = self.setup.filter
        # Those whose zeros and ones must not be compiled in, and those that no lane can hold.
        self._free = [part.name for part in parts if part.start.ndim == 2 or part.name == "b"]
        self._free += [p.name for p in parts if p.start.ndim == 1 and not p.start.any()]
        in_lanes = {*filter.lane_parameters(), *self.setup.parameters, "A", "b", "C"}
        self._apart = [part.name for part in parts if part.name not in in_lanes]
        stepped = self.name == "steps_to_converge" or any(part.whole for part in parts)
        self.smooth = not (stepped or filter.own_lanes)
        self.gives_innovations = filter.gives_variance and not first.batch.system.density

        self.runs = plan.replicates if self.settings.objective else plan.series
        self.fitted, self.held = self._problems(range(self.runs)), list[Problem]()
        if share := self.settings.holdout:
            self._hold_out(share, self.runs)
        steps = sum(p.batch.steps * len(p.batch.replicates) for p in self.fitted)
        self.values = steps * first.batch.system.series
        self.cost = steps * filter.cost(first.batch.system)  # of a point
        self.cheap = self.cost * len(coordinates.start) ** 2 < CHEAP
        self._highest, self._last_word = -np.inf, time.monotonic()

    @property
    def terrain(self) -> Terrain:
        coordinates = self.coordinates
        fading = coordinates.is_variance | (coordinates.scales == "odds")
        return Terrain(self.at, coordinates.low, coordinates.high, fading)

    def _check(self, problem: Problem) -> None:
        plan, filter = self.plan, problem.setup.filter
        if len(plan.sweeps) > 1:
            raise InputError("tuning takes one filter. Keep one.", "filter")
        for axis in plan.sweeps[0].axes:
            if "." in axis.name and len(axis.values) > 1:
                raise InputError(
                    "tuning takes one data set and one model. Keep one value.", axis.name
                )
        if self.name == "likelihood" and not filter.gives_variance:
            raise InputError(
                f"{filter.name} has no likelihood. Set `tune.objective` to prediction_mse or rmse.",
                "filter",
            )
        if self.name in ("rmse", "steps_to_converge") and problem.target == "none":
            fix = "Name the true states with `data.truth`, or set `convergence.target`."
            raise InputError(
                f"needs something to compare the estimates with. {fix}", "tune.objective"
            )
        values = np.isfinite(problem.batch.y[0, plan.spec.burn_in :]).sum()
        if plan.series == 1 and values < 3:
            raise InputError("has too few values to learn from. Use a longer series.", "data")
        if self.settings.objective and plan.replicates * problem.batch.steps > MOST_VALUES:
            message = f"tuning keeps at most {MOST_VALUES:,.0f} samples in memory. Use fewer."
            raise InputError(message, "replicates")

    def _problems(self, replicates: range) -> list[Problem]:
        plan, found = self.plan, list[Problem]()
        depth = max(1, int(VALUES_AT_ONCE / plan.info(0).steps))
        for start in range(0, len(replicates), depth):
            some = replicates[start : start + depth]
            found += plan.problems(0, some, self.setup, self._free)
        work = PASSES * len(replicates) * found[0].batch.steps
        burn_in = plan.spec.burn_in * (self.settings.method != "em")
        filter = self.setup.filter.without_smoother()
        rule = {"burn_in": burn_in, "lags": 0, "outputs": frozenset({self.score})}
        return [
            _changed(p, replace(p.batch, filter=filter, work=work, searching=True), **rule)
            for p in found
        ]

    def _hold_out(self, share: float, count: int) -> None:
        if not self.plan.on_file:
            self.held = self._problems(range(count, count + math.ceil(share * count - 1e-9)))
            return
        whole, self.fitted = self.fitted, []
        for problem in whole:
            batch = problem.batch
            seen = batch.steps - round(share * problem.series.y.shape[1])
            if not (max(2, batch.scoring.burn_in + 1) <= seen < batch.steps):
                with self.plan.locating():
                    message = f"leaves one part of the {batch.steps} steps too short. Change it."
                    raise InputError(message, "tune.holdout")
            self.fitted.append(replace(problem, batch=batch.until(seen)))
            self.held.append(_changed(problem, batch, burn_in=seen, unseen=seen))

    def batch(self, values: Values, problem: Problem) -> Batch:
        """A cell for each point. They must agree in what is no input of the kernel."""
        inputs = {
            PARAMETER * (name in self.setup.parameters) + name: each[:, None, None]
            for name, each in values.items()
            if name not in self._apart
        }
        batch = problem.given(inputs, strict=False)
        parts = self.coordinates.parts
        own = {n: (int if parts[n].whole else float)(values[n][0]) for n in self._apart}
        return replace(batch, filter=batch.filter.model_copy(update=own)) if own else batch

    def scores(self, values: Values, problems: list[Problem], *names: str) -> list[Array]:
        """Each as (point, run)."""
        if not self._apart:
            return list(self._scores(values, problems, names))
        keys = np.column_stack([values[name] for name in self._apart])
        which = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        found = np.empty((len(names), len(keys), sum(len(p.batch.replicates) for p in problems)))
        for group in range(which.max() + 1):
            some = {name: each[which == group] for name, each in values.items()}
            found[:, which == group] = self._scores(some, problems, names)
        return list(found)

    def _scores(self, values: Values, problems: list[Problem], names: tuple[str, ...]) -> Array:
        found = []
        for problem in problems:
            batch = self.batch(values, problem)
            if batch.scoring.outputs != (wanted := frozenset(names)):
                batch = replace(batch, scoring=replace(batch.scoring, outputs=wanted))
            scores = batch.filter.run(batch).scores
            found.append([scores[name] for name in names])
        return np.concatenate(found, axis=2)

    def log_likelihood(self, values: Values, problems: list[Problem]) -> Array:
        """Of all the data. Replicates on a file see the same data, which counts once."""
        total, plan = self.scores(values, problems, "log_likelihood")[0], self.plan
        repeats = self.runs / plan.series if plan.on_file else 1
        return np.asarray(total.sum(axis=1) / repeats)

    def figure(self, values: Values, problems: list[Problem]) -> Array:
        """The score as summary.csv has it. Separate series add their log-likelihoods."""
        if self.name == "likelihood" and (self.runs == 1 or self.plan.series > 1):
            return self.log_likelihood(values, problems)
        score, diverged = self.scores(values, problems, self.score, "diverged")
        if self.name == "likelihood":
            return np.median(np.where(np.isnan(score), -np.inf, score), axis=1)
        score = np.where(np.isnan(score) | (diverged > 0), np.inf, score)
        if self.name == "steps_to_converge":
            return np.sort(score, axis=1)[:, (score.shape[1] - 1) // 2]
        return np.median(score, axis=1)

    def height(self, values: Values, problems: list[Problem] | None = None) -> Array:
        """What a search maximises: -inf where the filter fails."""
        problems = problems or self.fitted
        with np.errstate(all="ignore"):
            if self.name == "likelihood":
                found = self.log_likelihood(values, problems)
            elif self.name == "steps_to_converge":
                found = -SHARPNESS * np.log(self._graded_steps(values, problems))
            else:
                found = -SHARPNESS * np.log(np.maximum(self.figure(values, problems), 1e-300))
        found = np.where(np.isfinite(found), found, -np.inf)
        self._tell_progress(found)
        return found

    def _tell_progress(self, heights: Array) -> None:
        self._highest = max(self._highest, heights.max())
        if time.monotonic() - self._last_word > 10:
            self._last_word, best = time.monotonic(), self._highest
            best = best if self.name == "likelihood" else np.exp(-best / SHARPNESS)
            log.info("Tuning: the best %s so far is %.6g.", self.score.replace("_", " "), best)

    def _graded_steps(self, values: Values, problems: list[Problem]) -> Array:
        """The median is stepped, and flat where nothing converges. So this is the mean of the
        middle runs, in which one that never converges is graded by its final error."""
        steps, error, length = self.scores(values, problems, self.score, "final_rmse", "steps")
        size = np.log1p(
            np.nan_to_num(error / (self.plan.spec.convergence.tolerance or 1), nan=1e300)
        )
        ordered = np.sort(np.where(np.isnan(steps), length * (1 + size), steps), axis=1)
        middle, reach = (ordered.shape[1] - 1) // 2, ordered.shape[1] // 10
        return np.asarray(ordered[:, middle - reach : middle + reach + 1].mean(axis=1))

    def at(self, thetas: Array, problems: list[Problem] | None = None) -> Array:
        with np.errstate(all="ignore"):
            return self.height(self.coordinates.decode(np.atleast_2d(thetas)), problems)

    def first_rows(self, most: int) -> list[Problem]:
        """Enough of the data to find the right hill on."""
        return [
            replace(p, batch=p.batch.until(most)) if p.batch.steps > most else p
            for p in self.fitted
        ]


def _changed(problem: Problem, batch: Batch, **rule: Any) -> Problem:
    return replace(problem, batch=replace(batch, scoring=replace(batch.scoring, **rule)))
