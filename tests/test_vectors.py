"""Vectors and quaternions in formulas and as states, against NumPy and SciPy's rotations."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from test_init import write

import kfbench
from kfbench.results import tables
from kfbench.symbolic.derivatives import jacobian
from kfbench.symbolic.expression import Symbol, symbol
from kfbench.symbolic.formulas import parse
from kfbench.symbolic.numeric import evaluate
from kfbench.symbolic.vectors import joined

GRAVITY, FIELD, BIAS = np.array([0, 0, 9.81]), np.array([0, 20, -40]), [0.02, -0.01, 0.03]


def value(text, slopes_in=None, **vectors):
    term = joined(parse(text).term(lambda n: tuple(symbol(n, i) for i in range(len(vectors[n])))))
    if slopes_in:
        along = [Symbol(slopes_in, (i,)) for i in range(len(vectors[slopes_in]))]
        term = [entry for row in jacobian(term, along) for entry in row]
    return np.array(evaluate(term, lambda s: np.array(vectors[s.name])[s.entry]), float)


def w_first(rotation):
    return np.roll(rotation.as_quat(), 1, axis=-1)


def turn_of(q):
    return Rotation.from_quat(np.roll(q, -1, axis=-1))


triples = st.lists(st.floats(-3, 3, allow_subnormal=False), min_size=3, max_size=3).map(np.array)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(triples, triples, st.sampled_from([1, 3e-3, 1e-9]))
def test_the_functions_are_those_of_numpy_and_scipy(a, b, scale):
    def check(text, expected):
        assert_allclose(value(text, a=a, b=b), expected, atol=1e-13, err_msg=text)

    a = a * scale
    p, q = Rotation.from_rotvec(a), Rotation.from_rotvec(b)
    check("[dot(a, b), norm(a), cross(a, b)]", [a @ b, np.linalg.norm(a), *np.cross(a, b)])
    check("max(a, 0)*b[2] - 1 + (a < b)", np.maximum(a, 0) * b[1] - 1 + (a < b))
    check("rotation(a)", w_first(p))
    check("compose(rotation(a), inverse(rotation(b)))", w_first(p * q.inv()))
    check("rotate(rotation(a), b)", p.apply(b))
    angles = value("euler(rotation(b))", b=b)
    assert (Rotation.from_euler("ZYX", angles[::-1]) * q.inv()).magnitude() < 1e-7
    seen = {"up": q.inv().apply(GRAVITY), "north": q.inv().apply(FIELD)}
    assert (turn_of(value("align(up, north)", **seen)) * q.inv()).magnitude() < 1e-13


@pytest.mark.parametrize("axis", np.eye(3), ids="xyz")
def test_align_keeps_its_digits_upside_down(axis):
    turn = Rotation.from_rotvec(np.pi * axis)
    q = value("align(up, north)", up=turn.apply(GRAVITY), north=turn.apply(FIELD))
    assert_allclose(abs(q), [0, *axis], atol=1e-15)


@pytest.mark.parametrize("size", [0, 0.0099, 0.0101, 2])
def test_the_slopes_of_a_rotation_are_exact_near_0_too(size):
    v, h = size * np.array([0.6, 0, -0.8]), 1e-6 * np.eye(3)
    differences = (
        w_first(Rotation.from_rotvec(v + h)) - w_first(Rotation.from_rotvec(v - h))
    ) / 2e-6
    assert_allclose(value("rotation(v)", "v", v=v).reshape(4, 3), differences.T, atol=1e-9)


@pytest.fixture
def imu(cli):
    """A spec on a simulated log, and the log."""
    rng, t = np.random.default_rng(0), np.arange(600) * 0.02
    rates = np.column_stack([np.sin(t), 0.7 * np.cos(0.6 * t), 1 + 0 * t])
    turns = [Rotation.from_rotvec([0.2, -0.1, 0.3])]
    for rate in rates:
        turns.append(turns[-1] * Rotation.from_rotvec(0.02 * rate))
    truth = Rotation.concatenate(turns[1:])
    log = {
        "g": rng.normal(rates + BIAS, 0.02),
        "a": rng.normal(truth.inv().apply(GRAVITY), 0.3),
        "m": rng.normal(truth.inv().apply(FIELD), 1),
        "r": w_first(truth) * rng.choice([-1, 1], (len(t), 1)),
    }
    columns = {name: [f"{name}{i}" for i in range(len(v.T))] for name, v in log.items()}
    write("imu.csv", **{c: v for n in log for c, v in zip(columns[n], log[n].T, strict=True)})
    vectors = dict(zip(["gyro", "accel", "mag", "reference"], columns.values(), strict=True))
    spec = {
        "data": {"file": "imu.csv", "dt": 0.02, "vectors": vectors, "truth": {"q": "reference"}},
        "model": {
            "type": "equations",
            "states": {"q": "quaternion", "bias": 3},
            "next": {"q": "compose(q, rotation((gyro - bias)*dt))"},
            "observe": {
                "accel": "rotate(inverse(q), [0, 0, 9.81])",
                "mag": "rotate(inverse(q), [0, 20, -40])",
            },
            "outputs": {"angles": "euler(q)", "size": "norm(bias)"},
        },
        "filter": {
            "type": "ekf",
            "input_noise": {"gyro": 4e-4},
            "R": {"accel": 0.09, "mag": 1},
            "P0": {"q": 0.01, "bias": 0.0025},
            "m0": {"q": "align(accel, mag)"},
        },
    }
    return spec, log


def traces_of(spec):
    result = kfbench.run(spec | {"traces": True}, "out", figures=False)
    traces = tables.read(Path("out/traces.csv"))

    def stacked(name, count):
        return np.column_stack([traces[f"{name}_{i + 1}"] for i in range(count)])

    return result, stacked


def error_state_filter(log, dt=0.02):
    """The multiplicative EKF, with its error about the world's axes."""
    turn = Rotation.align_vectors([GRAVITY, FIELD], [log["a"][0], log["m"][0]], [np.inf, 1])[0]
    bias, P, R = np.zeros(3), np.diag([0.01] * 3 + [0.0025] * 3), np.diag([0.09] * 3 + [1] * 3)
    for gyro, accel, mag in zip(log["g"], log["a"], log["m"], strict=True):
        F = np.eye(6)
        F[:3, 3:] = -dt * (turn * Rotation.from_rotvec((gyro - bias) * dt / 2)).as_matrix()
        turn *= Rotation.from_rotvec((gyro - bias) * dt)
        P = F @ P @ F.T + np.diag([4e-4 * dt**2] * 3 + [0] * 3)
        W, H = turn.as_matrix().T, np.zeros((6, 6))
        H[:, :3] = np.vstack([W @ np.cross(np.eye(3), v) for v in (GRAVITY, FIELD)])
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        change = K @ np.hstack([accel - W @ GRAVITY, mag - W @ FIELD])
        turn, bias, P = Rotation.from_rotvec(change[:3]) * turn, bias + change[3:], P - K @ H @ P
        yield turn, bias, P.diagonal()


@pytest.mark.parametrize(
    "filter", [{}, {"type": "ukf"}, {"type": "ckf"}, {"type": "imm", "modes": [{}, {}]}], ids=str
)
def test_an_attitude_is_that_of_an_error_state_filter(imu, filter):
    spec, log = imu
    result, traces = traces_of(spec | {"filter": spec["filter"] | filter | {"smooth": True}})
    turns, biases, variances = zip(*error_state_filter(log), strict=True)
    state, sd = traces("state", 7), np.sqrt(variances)
    apart = (turn_of(state[:, :4]) * Rotation.concatenate(turns).inv()).as_rotvec()
    assert abs(np.hstack([apart, state[:, 4:] - biases]) / sd)[20:].max() < 0.1
    assert_allclose(traces("var", 7)[20:, 4:], sd[20:, 3:] ** 2, rtol=0.02)
    for name in ("state", "predicted", "smooth"):
        assert_allclose(np.linalg.norm(traces(name, 4), axis=1), 1, rtol=1e-14)
    angles = (turn_of(state[:, :4]) * turn_of(log["r"]).inv()).magnitude()
    assert result.best["rmse"] == pytest.approx(np.sqrt(np.mean(angles**2)))
    assert result.best["smooth_rmse"] < 0.7 * result.best["rmse"]
    assert_allclose(traces("angles", 3), turn_of(state[:, :4]).as_euler("ZYX")[:, ::-1], atol=1e-12)


def test_a_quaternion_starts_unturned_with_variances_of_angles_about_the_world_s_axes(imu):
    spec, _ = imu
    spec["model"] |= {"next": None}
    spec["filter"] = {"type": "ekf", "Q": {"q": [0, 0, 1e-4]}, "R": 1e30, "P0": {"q": [1e-2, 0, 0]}}
    traces = traces_of(spec)[1]
    assert_allclose(traces("state", 4)[0], [1, 0, 0, 0], atol=1e-20)
    assert_allclose(traces("angles_var", 3)[4], [1e-2, 0, 5e-4], atol=1e-15)
    spec["filter"]["m0"] = {"q": [3, 0, 0, 3]}  # facing north, where the world's x is pitch
    assert_allclose(traces_of(spec)[1]("angles_var", 3)[4], [0, 1e-2, 5e-4], atol=1e-15)


def test_a_vector_s_one_number_is_tuned_as_one_and_may_be_an_axis(imu):
    spec, _ = imu
    spec["filter"] |= {"input_noise": {"gyro": 0.1}, "R": {"accel": 1, "mag": [1, 2, 3]}}
    grid = {"input_noise": [{"gyro": 4e-4}, {"gyro": 0.1}]}
    both = kfbench.run(spec | {"grid": grid}, "grid", figures=False).summary["log_likelihood"]
    assert both[0] > both[1] == kfbench.run(spec, "one", figures=False).best["log_likelihood"]
    tuned = kfbench.tune(
        spec | {"tune": {"parameters": ["input_noise", "R"]}}, "out", figures=False
    )
    assert tuned.parameters["R"] == pytest.approx(
        {"accel": 0.09, "m0": 1, "m1": 1, "m2": 1}, rel=0.2
    )
    assert tuned.lower["input_noise"]["gyro"] < 4e-4 < tuned.upper["input_noise"]["gyro"]
    assert not tuned.unobservable
    again = kfbench.run("out/tuned.yaml", "again", figures=False)
    assert again.best["log_likelihood"] == pytest.approx(tuned.log_likelihood)
    table = tables.read(Path("out/tuned_estimates.csv"))
    assert table["size_smoothed"][-1] == pytest.approx(np.linalg.norm(BIAS), abs=0.005)
    assert {"angles_3_filtered_sd", "q_w_smoothed", "bias_2_filtered"} <= table.keys()


def test_a_log_without_the_reference_runs_once_the_truth_is_removed(cli, imu):
    lines = Path("imu.csv").read_text().splitlines()
    Path("imu.csv").write_text("".join(",".join(line.split(",")[:9]) + "\n" for line in lines))
    assert cli("validate", imu[0]).exit_code == 2
    assert cli("validate", imu[0], "--set", "data.truth=null").exit_code == 0


def test_vectors_give_the_bits_of_their_expansion(cli):
    a, b, u, w = np.random.default_rng(1).normal(size=(4, 30))
    write("log.csv", p_1=a, p_2=b, u=u, w=w)
    data = {
        "file": "log.csv",
        "columns": {"still": 0, "push": "norm(f)"},
        "vectors": {"f": ["u", "w"]},
    }
    short = {
        "states": {"x": 2, "v": 2},
        "next": {"x": "x + v", "v": ["0.9*v[1] + f[1]", "push*previous(f)[2]"]},
        "observe": {"p": "x", "still": "v"},
    }
    long = {
        "states": ["a", "b", "c", "d"],
        "next": {"a": "a + c", "b": "b + d", "c": "0.9*c + u", "d": "size*previous(w)"},
        "observe": {"p_1": "a", "p_2": "b", "s1": "c", "s2": "d"},
    }
    columns = {"s1": 0, "s2": 0, "size": "sqrt(u*u + w*w)"}
    filters = [
        {"Q": {"x": 0.1, "v": [1, 2]}, "R": {"p": 1, "still": 9}, "m0": {"x": "2*f", "v_2": 1}},
        {"Q": [0.1, 0.1, 1, 2], "R": [1, 1, 9, 9], "m0": ["2*u", "2*w", 0, 1]},
    ]
    first, second = (
        traces_of(
            {"data": d, "model": m | {"type": "equations"}, "filter": f | {"type": "kalman"}}
        )[1]
        for d, m, f in zip([data, data | {"columns": columns}], [short, long], filters, strict=True)
    )
    assert_array_equal(first("state", 4), second("state", 4))


def test_a_model_with_a_quaternion_can_simulate_its_own_data(cli):
    model = {"type": "equations", "states": {"q": "quaternion"}}
    model["observe"] = {"up": "rotate(q, [0, 0, 1])", "ahead": "rotate(q, [1, 0, 0])"}
    noise = {"Q": 1e-4, "R": 1e-2, "P0": 0.01}
    spec = {"data": {"generator": "model", "length": 400} | noise, "model": model, "replicates": 20}
    best = kfbench.run(spec | {"filter": noise | {"type": "ekf"}}, "out", figures=False).best
    assert best["nis"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ("model.next.q=compose(q, gyro)", "'compose(q, gyro)' needs a quaternion of 4 entries"),
        ("model.next.bias=bias + [1, 2]", "'bias + [1, 2]' joins vectors of 3 and 2 entries"),
        ("model.next.bias=q", "gives 4 entries, but bias has 3"),
        ("model.next.bias=bias[0]", "from 1 to 3"),
        ("model.next.bias=dt[1]", "Only a vector has entries"),
        ("model.next.q_w=1", "part of its vector"),
        ("model.observe.accel=q", "gives 4 entries, but accel has 3"),
        ("model.states.q=quat", "Give a number or `quaternion`"),
        ("model.outputs.time=bias", "already the name of a trace"),
        ("model.bounds={q: [0, 1]}", "takes no bounds"),
        ("filter.P0.q=[1, 1, 1, 1]", "P0.q: has 4 entries. Give one number or 3"),
        ("filter.P0=[1, 1, 1, 1, 1, 1, 1]", "3 for each quaternion"),
        ("filter.m0.bias=euler(q)", "depends on a state"),
        ("filter.m0.q=gyro", "m0.q: 'gyro' gives 3 entries, but q has 4"),
        ("filter.R.acel=1", "Did you mean 'accel'"),
        ("filter.input_noise={accel: 1}", "does not read"),
        ("data.truth.q=gyro", "has 3 columns, and the state 4"),
        ("data.vectors.gyro=[g0, g1, g9]", "has no column 'g9'"),
        ("filter={type: sir, Q: 1, R: 1}", "takes no quaternions"),
    ],
)
def test_a_mistake_is_told_in_terms_of_the_vector(cli, imu, change, says):
    done = cli("validate", imu[0], "--set", change)
    assert done.exit_code == 2 and says in " ".join(done.stderr.split())
