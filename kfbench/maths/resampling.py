"""Choose N particles so that each is copied N times its weight, on average."""

from kfbench.maths.factors import reciprocal
from kfbench.symbolic.elementwise import maximum, minimum
from kfbench.symbolic.expression import Index, Value, apply, real, where
from kfbench.symbolic.operations import INDEX
from kfbench.symbolic.record import Variable, loop
from kfbench.symbolic.tensors import Tensor, scratch


def resample(scheme: str, N: Index, weights: Tensor, draws: Tensor) -> Tensor:
    """The picks, from weights that sum to 1 and N + 1 draws. Both are overwritten.

    The draws are uniform for `systematic`, where they are all one number, and `stratified`. For
    `residual` and `multinomial` they are exponential.
    """
    picks = scratch(N + 1, varying=False, kind=INDEX)
    taken = Variable(0)
    if scheme == "residual":
        for i in loop(0, N):
            copies = apply("whole", where(weights[i] > 0.0, minimum(N * weights[i], real(N)), 0.0))
            weights[i] = N * weights[i] - copies
            end = minimum(taken.value + copies, N)
            for k in loop(taken.value, end):
                picks[k] = i
            taken.value = end
    total, last = _accumulate(N, weights)
    if scheme in ("systematic", "stratified"):
        _one_a_stratum(N, weights, total, last, draws, picks)
    else:
        _merge(N - taken.value, weights, total, last, draws, picks[taken.value :])
    return picks


def _accumulate(N: Index, weights: Tensor) -> tuple[Value, Index]:
    """Sum in place. Returns the total, and the last particle with any weight.

    A position that rounds up to the very end still goes to that particle.
    """
    reached, last = Variable(0.0), Variable(0)
    for j in loop(0, N):
        last.value = where(weights[j] > 0.0, j, last.value)
        weights[j] = reached.value = reached.value + weights[j]
    return reached.value, last.value


def _one_a_stratum(
    N: Index, sums: Tensor, total: Value, last: Index, draws: Tensor, picks: Tensor
) -> None:
    """Position k is k + draws[k], so where a particle's copies begin needs no search."""
    scale, latest = N * reciprocal(total), Variable(0)
    for k in loop(0, N):
        picks[k] = 0
    for j in loop(0, last):  # a particle without copies is overwritten by the next
        edge = sums[j] * scale
        k = apply("whole", where(edge > 0.0, minimum(edge, real(N)), 0.0))
        picks[minimum(k + where(draws[k] < edge - k, 1, 0), N)] = j + 1
    for k in loop(0, N):
        picks[k] = latest.value = maximum(picks[k], latest.value)


def _merge(
    count: Index, sums: Tensor, total: Value, last: Index, draws: Tensor, picks: Tensor
) -> None:
    """Sums of exponential gaps are sorted uniforms, without sorting."""
    span = Variable(0.0)
    for j in loop(0, count + 1):
        draws[j] = span.value = span.value + draws[j]
    scale, i, k = total * reciprocal(span.value), Variable(0), Variable(0)
    for _ in loop(0, last + count):  # with no branch to mispredict
        picks[k.value] = i.value
        passed = (sums[i.value] <= draws[k.value] * scale) & (i.value < last)
        i.value += where(passed, 1, 0)
        k.value = minimum(k.value + where(passed, 0, 1), count)
