"""Predictions beyond the end of the series."""

from dataclasses import replace
from typing import Any

import numpy as np

from kfbench.basics.values import Array
from kfbench.data import clock
from kfbench.data.series import Series
from kfbench.engine.batch import Batch
from kfbench.engine.numbers import Numeric
from kfbench.engine.plugin import PythonFilter
from kfbench.runner.plan import Plan
from kfbench.runner.problem import bind
from kfbench.runner.tracing import Run
from kfbench.search.profile import Z_95
from kfbench.spec.schema import Convergence

MONTH = np.timedelta64(1, "M")


def forecast(plan: Plan, run: Run) -> dict[str, np.ndarray]:
    """The columns of forecast.csv. The filter runs on through gaps, at the usual time step."""
    count, setup = plan.spec.forecast, plan.setup(run.cell)
    series = _extended(run.series, count)
    spec = plan.spec.model_copy(update={"convergence": Convergence(target="none")})
    problem = bind(spec, setup, series).on(run.batch.replicates)
    batch = problem.given({})
    with np.errstate(all="ignore"):
        if run.system.lags or isinstance(setup.filter, PythonFilter):
            mean, variance = _linearised(run, batch)
        else:
            forward = replace(batch, filter=batch.filter.without_smoother())
            trace = forward.run("prediction", "prediction_var").trace
            mean, variance = trace["prediction"][0], trace["prediction_var"][0]
        half = Z_95 * np.sqrt(variance)
        parts = {
            "forecast": mean,
            "forecast_var": variance,
            "lower": mean - half,
            "upper": mean + half,
        }
    table = {"cell": np.full(count, run.cell + 1), "step": run.steps + np.arange(1, count + 1)}
    if series.time is not None:
        table["time"] = series.time[-count:]
    return table | {
        f"{name}_{i + 1}": values[-count:, i]
        for i in range(run.system.series)
        for name, values in parts.items()
    }


def _extended(series: Series, count: int) -> Series:
    def padded(values: Array, axis: int = 0, fill: Any = np.nan) -> Array:
        widths = [(0, count * (each == axis)) for each in range(values.ndim)]
        return np.pad(values, widths, constant_values=fill)

    dt: Any = series.dt
    usual = clock.usual_step(dt) or 0.0
    t = series.t
    return replace(
        series,
        y=padded(series.y, 1),
        x=None,
        truth=None,
        columns={name: padded(values) for name, values in series.columns.items()},
        time=None
        if series.time is None
        else np.append(series.time, _continued(series.time, count)),
        dt=padded(dt, fill=usual) if np.ndim(dt) else dt,
        t=None if t is None else np.append(t, t[-1] + usual * np.arange(1, count + 1)),
    )


def _linearised(run: Run, batch: Batch) -> tuple[Array, Array]:
    """Carry the joint mean and covariance of (state, lags) forward.

    On a linear model with no lags this is exact. An AR forecast multiplies uncertain coefficients
    by uncertain lags, and is linearised about their means. It starts from its last lags that have
    no gap.
    """
    system, y, n, p = run.system, run.series.y[0, :, 0], run.system.states, run.system.lags
    end = next(end for end in range(len(y), p - 1, -1) if not np.isnan(y[end - p : end]).any())
    f, h, lags = Numeric(system.f, batch), Numeric(system.h, batch), y[end - p : end][::-1]
    noise = batch.filter.last_noise(batch, run.trace, run.scores)
    state, P = run.trace["state"][-1], np.pad(run.trace["last_covariance"][0], (0, p))
    move, forgetting = np.eye(n + p), batch.filter.value_of("forgetting") or 1.0
    means, variances = [], []
    for t in range(end - p, batch.steps):
        move[:n, :n] = f.slope(state, t) / np.sqrt(forgetting)
        state, P = f.value(state, t), move @ P @ move.T + np.pad(noise["Q"], (0, p))
        C = h.slope(state, t)
        C[:, :p] = lags
        H = np.hstack([C, np.tile(state[:p], (len(C), 1))])
        means.append(C @ state if p else h.value(state, t))
        variances.append(np.diagonal(H @ P @ H.T + noise["R"]))
        if p:
            shift = np.vstack([np.eye(n, n + p), H, np.eye(p - 1, n + p, n)])
            lags, P = np.append(means[-1], lags[:-1]), shift @ P @ shift.T
            P[n, n] += noise["R"][0, 0]
    return np.array(means), np.array(variances)


def _continued(time: Any, count: int) -> Any:
    """Further times at the usual spacing. Calendar months and years stay on their day."""
    ahead = np.arange(1, count + 1)
    if len(time) < 2:
        return time[-1] + ahead.astype(np.diff(time).dtype)
    if time.dtype.kind == "M":
        months = time.astype("datetime64[M]")
        into, left = time - months, (months + MONTH) - time
        step = np.sort(np.diff(months))[(len(time) - 1) // 2]
        if step >= MONTH and (into == into[0]).all():
            return months[-1] + step * ahead + into[0]
        if step >= MONTH and (left == left[0]).all():
            return months[-1] + step * ahead + MONTH - left[0]
    return time[-1] + np.sort(np.diff(time))[(len(time) - 1) // 2] * ahead
