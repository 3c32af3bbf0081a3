"""The Kalman family's estimate, and its two steps."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from kfbench.engine.estimate import Estimate, Report
from kfbench.engine.step import Decorrelation, Line, Noise, Step, as_column
from kfbench.maths.factors import Factors, epsilon, smallest, vast
from kfbench.symbolic.expression import Value, real, where
from kfbench.symbolic.record import Variable, loop, seldom, span, total, when
from kfbench.symbolic.tensors import Tensor, dot, in_memory, matrix, vector, zeros

ROUNDING_STEPS = 64.0


class Row:
    """A row's values, which are taken one at a time, each made independent of those before it."""

    def __init__(self, step: Step, h: Line, R: Noise, size: int) -> None:
        self.step, self.R, self.report = step, R, Report(step, h.value)
        self.residuals = step.h.difference(step.y, h.value)
        self.slope = h.slope
        self.H = h.slope if R.full is None else h.slope.copy()
        self.change = zeros(size)  # of the mean, so far
        self._noise, self.report.noisy = Decorrelation(R), R.positive

    def observed(self) -> Iterator[Value]:
        for i in span(self.step.series):
            with when(self.step.seen(i)):
                yield i

    def error(self, i: Value) -> Value:
        return self.residuals[i] - dot(self.H[i], self.change[len(self.change) - len(self.H[i]) :])

    def noise(self, i: Value) -> Value:
        return self._noise.variance(i)

    def taken(self, i: Value, r: Value) -> None:
        """Take what value i says of their noise out of the later values."""
        self._noise.take(i, r, as_column(self.residuals), self.H)


class Gain(NamedTuple):
    K: Tensor
    S: Value
    precision: Value  # 1 / S, or 0 if S is
    Ph: Tensor


class Screen(Protocol):
    """Stands between the values and the estimate, and decides how far each is taken."""

    def update(self, estimate: "Gaussian", step: Step, h: Line, R: Noise) -> Report: ...


class Gaussian(Estimate):
    """For the smoother, `lead` more states stand in front of the n.

    Nothing moves, disturbs or observes those, and the last n round exactly as they would alone.
    """

    def __init__(self, step: Step, m: Tensor, P: Factors, lead: int = 0) -> None:
        self.lead, size = lead, lead + step.states
        self.joint, self.joint_mean = Factors.zero(size), zeros(size)
        super().__init__(self.joint_mean[lead:], self.joint.tail(lead))
        self.m[:] = m
        self.P.assign(P)
        self.screen: Screen | None = None

    def move(self, step: Step, f: Line) -> None:
        """m = f(m), P = F P F'."""
        if not step.f.function.unit_slope:
            self.joint.transform(f.slope, step.f.function.triangular and f.bends is None)
        self.m[:] = f.value
        for j in span(0 if f.bends is None else step.states):
            column = zeros(self.joint.n)
            column[self.lead :] = f.bends[:, j]  # type: ignore[index]
            self.joint.add_rank_one(f.weight, column, self.lead + max(step.f.function.curved))

    def disturb(self, Q: Factors, scale: Value = 1.0) -> None:
        """P = P + Q."""
        self.joint.add(Q, scale)

    def forget(self, memory: Value) -> None:
        """P = P / memory."""
        for i in span(self.P.n):
            self.P.D[i] /= memory

    def update(self, step: Step, h: Line, R: Noise) -> Report:
        """S = H P H' + R, K = P H' / S, m = m + K (y - h), P = P - K S K', a value at a time."""
        if self.screen:
            return self.screen.update(self, step, h, R)
        row = self.begin(step, h, R)
        for i in row.observed():
            error = row.error(i)
            gain = self.condition(row, i, error, row.noise(i))
            row.report.missed(i, error, gain.S, gain.precision)
        return self.finish(row)

    def begin(self, step: Step, h: Line, R: Noise) -> Row:
        """The row, with its prediction."""
        row = Row(step, h, _with_bends(R, h), self.joint.n)
        for i in span(step.series):
            row.report.prediction_var[i] = self.P.variance_along(h.slope[i]) + row.R.variances[i]
        if density := step.system.density:
            y, curvature = step.y[0], step.h(self.m)[0] - h.value[0]
            row.residuals[0] = density.residual(y, self.m, step) + curvature
            row.report.evidence = density.log_density(y, self.m, step)
        return row

    def condition(self, row: Row, i: Value, error: Value, r: Value) -> Gain:
        """On value i, which has this error, and noise of this variance."""
        known = False if row.R.positive else self._known_already(row, i, r)
        S, precision, Ph = self.joint.condition(row.H[i], where(known, vast(), r), row.R.positive)
        S, precision = where(known, 0.0, S), where(known, 0.0, precision)
        K = vector(self.joint.n, lambda j: Ph[j] * precision)
        for j in span(self.joint.n):
            row.change[j] += K[j] * error
        row.taken(i, r)
        row.report.gain[:], row.report.rate.value = K[self.lead :], precision
        return Gain(K, S, precision, Ph)

    def _known_already(self, row: Row, i: Value, r: Value) -> Value:
        """Whether a value has no noise, and the variance of its prediction is rounding error.

        To condition on it would take that error for exact news of the state.
        """
        known, h = Variable(), row.slope[i]
        with seldom(r < smallest()):
            variances = self.P.variances()
            size = total(
                h[j] * (variances[j] + self.m[j] * self.m[j]) * h[j] for j in span(self.P.n)
            )
            rounding = ROUNDING_STEPS * epsilon()
            known.value = real(self.P.variance_along(row.H[i]) <= rounding * rounding * size)
        return known.value > 0.0

    def finish(self, row: Row) -> Report:
        if density := row.step.system.density:
            row.report.rate.value *= density.variance(self.m, row.step)
        for j in span(self.joint.n):
            self.joint_mean[j] += row.change[j]
        return row.report

    def predicted(self, step: Step, h: Line, i: Value) -> tuple[Value, Value]:
        """The mean and the variance of series i, without its noise."""
        return h.value[i], self.P.variance_along(h.slope[i])

    def settled(self) -> Value:
        """Whether m and P hold all that the values so far have said."""
        return True

    def hurry(self, due: Value) -> None:
        """Where it is `due`, be `settled` by the end of this row, whatever digits that costs."""

    def add_columns(self, blocks: list[list[int]], columns: Tensor, weights: Tensor) -> None:
        """P += the sum of weights[j] columns[j] columns[j]'.

        No column reaches into two of the `blocks` of states, so U keeps its known zeros.
        """
        columns, weights = in_memory(columns), in_memory(weights)
        for j in loop(0, len(weights)):
            for block in blocks:
                column = zeros(self.joint.n)
                if len(blocks) == 1:
                    column[self.lead :] = columns[j]
                for i in block if len(blocks) > 1 else ():
                    column[self.lead + i] = columns[j, i]
                self.joint.add_rank_one(weights[j], column)


def _with_bends(R: Noise, h: Line) -> Noise:
    if (bends := h.bends) is None:
        return R
    m, plain = len(bends), R.matrix()
    full = matrix(m, m, lambda i, j: plain[i, j] + h.weight * dot(bends[i], bends[j]))
    return Noise(vector(m, lambda i: full[i, i]), full if m > 1 else None, R.checked)
