"""The passes of a run that is smoothed, and their traces and scores."""

from typing import TYPE_CHECKING

from kfbench.engine.buffers import RunBuffers
from kfbench.engine.diffuse import Diffuse
from kfbench.engine.diffuse_smoother import DiffuseSmoother
from kfbench.engine.estimate import Estimate
from kfbench.engine.gaussian import Gaussian
from kfbench.engine.hindsight import Hindsight
from kfbench.engine.outliers import Outliers
from kfbench.engine.scores import Scores, errors_of, has_target, if_finite
from kfbench.engine.smoother import Smoother
from kfbench.engine.step import Timestep
from kfbench.engine.traces import trace_estimate
from kfbench.symbolic.elementwise import sqrt
from kfbench.symbolic.expression import Index, divide
from kfbench.symbolic.record import Variable, loop, when
from kfbench.symbolic.tensors import dot

if TYPE_CHECKING:
    from kfbench.engine.filter import Filter


class SmoothedRun:
    """The filter's pass is made on `estimate`, and `smooth` does the rest.

    Usually that estimate is the smoother itself. But what the filter finds out about an unknown
    start and about wild values must be known first, and then the smoother goes forward again.
    """

    def __init__(self, run: RunBuffers, first: Timestep, filter: "Filter") -> None:
        self.run, self.first, self.filter = run, first, filter
        twice = run.diffuse or filter.rejects_outliers
        self.estimate: Gaussian = filter.start(first) if twice else Smoother(first)
        screen = self.estimate.screen
        self.hindsight = Hindsight(first, screen) if isinstance(screen, Outliers) else None

    def smooth(self) -> Scores:
        estimate = self.estimate
        smoother = estimate if isinstance(estimate, Smoother) else self._forward_pass(estimate)
        return if_finite(self._backward_pass(smoother), estimate.m)

    def _forward_pass(self, filtered: Gaussian) -> Smoother:
        first = self.first
        start = filtered.start if isinstance(filtered, Diffuse) else None
        smoother = DiffuseSmoother(first, start) if start else Smoother(first)
        if self.hindsight:
            self.hindsight.revise()
            smoother.screen = self.hindsight
        for t in loop(0, self.run.steps, watched=True):
            with smoother.row(t):
                step = first.at(t)
                self.filter.advance(smoother, step)
                self.filter.update(smoother, step)
        return smoother

    def _backward_pass(self, smoother: Smoother) -> Scores:
        run, signature = self.run, self.run.signature
        squared, count = Variable(0.0), Variable(0.0)
        for t in smoother.backwards():
            step, x = self.first.at(t), smoother.smoothed()
            if "moments" in run.keep:
                self._trace_moments(t + 1, x)
                run.write("smoothed_cross", run.steps, t, smoother.cross())
            if "steps" in run.keep:
                trace_estimate(run, step, x, "smooth")
            if signature.scoring.targets:
                with when(has_target(step, signature.target_gaps)):
                    d = errors_of(step, x.m, signature.scoring)
                    squared.value += dot(d, d)
                    count.value += len(d)
        x, scores = smoother.smoothed(), {}
        if "moments" in run.keep:
            self._trace_moments(0, x)
        if signature.scoring.targets:
            scores["smooth_rmse"] = sqrt(divide(squared.value, count.value))
        if self.filter.prior_step == 0:
            for i, variance in enumerate(x.variances()):
                scores |= {f"smooth0_{i + 1}": x.m[i], f"smooth0_var_{i + 1}": variance}
        return scores

    def _trace_moments(self, row: Index, x: Estimate) -> None:
        self.run.write("smoothed_mean", self.run.steps + 1, row, x.m)
        self.run.write("smoothed_covariance", self.run.steps + 1, row, x.covariance())
