"""What the driver and a filter's kernels pass between them."""

from typing import Any, NamedTuple

from kfbench.maths.lanes import Array, LaneArray, kernel, view

OWN_ROWS = 3


class Form(NamedTuple):
    """Sizes and switches. A large job compiles them in as constants."""

    states: int
    series: int
    random_walk: bool  # A = I and b = 0
    diagonal_Q: bool
    diagonal_R: bool
    logistic: bool
    gaussian: bool  # the evidence follows from the innovations; else the filter states it
    tracing: bool
    targets: int  # how many leading states have a target
    nees: bool
    lags: int  # of the whiteness test


class Data(NamedTuple):
    """One replicate of a `System`. Inside the kernels, t counts steps from 0."""

    y: Array
    A: Array
    b: Array
    C: Array
    prior_at: int


class Parameters(NamedTuple):
    """A lane for each cell. Q = G diag(q) G' and R have a row axis in front."""

    U0: LaneArray
    D0: LaneArray
    G: LaneArray
    q: LaneArray
    R: LaneArray
    knobs: LaneArray  # the filter's own numbers, in the order of `Filter.knobs`


class State(NamedTuple):
    form: Form
    work: Any  # from `Filter.workspace`
    # The belief: P = U D U'.
    mean: LaneArray
    U: LaneArray
    D: LaneArray
    own: LaneArray  # the filter's own values, traced under the names in `Filter.own`
    # What `update` reports. It may use only what was known before y(t).
    prediction: LaneArray
    prediction_var: LaneArray  # read only when tracing
    innovation: LaneArray  # of each series, given the series before it
    innovation_var: LaneArray
    precision: LaneArray  # 1 / innovation_var
    log_evidence: LaneArray  # read only if not `form.gaussian`
    gain: LaneArray
    rate: LaneArray  # gain = rate P x
    # Scratch.
    z: LaneArray
    H: LaneArray
    V: LaneArray
    W: LaneArray
    a: LaneArray
    weights: LaneArray


def pool_size(form: Form) -> int:
    n, m = form.states, form.series
    return OWN_ROWS + 2 + 5 * n + 6 * m + m * n + m * m + 2 * n * (n | 1)


def stack_size(form: Form, extra: int) -> int:
    """The pool's size with `extra` rows, or 0 if that is too much for the stack."""
    size = pool_size(form) + extra
    return size if size <= 300 else 0


@kernel
def carve(pool: LaneArray, form: Form, work: Any) -> State:
    """Lay a state out in one flat array, where the compiler can see that no two parts overlap."""
    n, m = form.states, form.series
    wide = n | 1  # an odd row length spreads a column over the cache's sets
    by_state = OWN_ROWS + 2
    by_series = by_state + 5 * n
    matrices = by_series + 6 * m
    return State(
        form=form,
        work=work,
        own=view(pool, 0, (OWN_ROWS,)),
        log_evidence=view(pool, OWN_ROWS, (1,)),
        rate=view(pool, OWN_ROWS + 1, (1,)),
        mean=view(pool, by_state, (n,)),
        D=view(pool, by_state + n, (n,)),
        gain=view(pool, by_state + 2 * n, (n,)),
        a=view(pool, by_state + 3 * n, (n,)),
        weights=view(pool, by_state + 4 * n, (n,)),
        prediction=view(pool, by_series, (m,)),
        prediction_var=view(pool, by_series + m, (m,)),
        innovation=view(pool, by_series + 2 * m, (m,)),
        innovation_var=view(pool, by_series + 3 * m, (m,)),
        precision=view(pool, by_series + 4 * m, (m,)),
        z=view(pool, by_series + 5 * m, (m,)),
        H=view(pool, matrices, (m, n)),
        V=view(pool, matrices + m * n, (m, m)),
        U=view(pool, matrices + m * n + m * m, (n, wide)),
        W=view(pool, matrices + m * n + m * m + n * wide, (n, wide)),
    )


@kernel
def of_group(groups: Parameters, g: int) -> Parameters:
    return Parameters(
        groups.U0[g], groups.D0[g], groups.G[g], groups.q[g], groups.R[g], groups.knobs[g]
    )


@kernel
def reset(s: State, p: Parameters, m0: Array) -> None:
    for i in range(len(s.mean)):
        s.mean[i] = m0[i]
        s.D[i] = p.D0[i]
        for j in range(i + 1, len(s.mean)):
            s.U[i, j] = p.U0[i, j]
