"""The tracer and its compiler, against the same records on NumPy and against mpmath."""

import _thread
import math
import signal
import threading

import llvmlite.binding as binding
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from interpreter import interpret
from numpy.testing import assert_array_equal

from kfbench.symbolic import elementwise as ew
from kfbench.symbolic import expression as ex
from kfbench.symbolic.elementary import IN_LANES
from kfbench.symbolic.kernel import Kernel, host
from kfbench.symbolic.operations import FUNCTIONS
from kfbench.symbolic.record import Loop, Record, Variable, loop, span, total, when
from kfbench.symbolic.schedule import schedule, statements
from kfbench.symbolic.tensors import identity, lane, memory, vector

AWKWARD = [0.0, -0.0, 1.0, -1.0, math.inf, -math.inf, math.nan, 5e-324, 1e-310, 1.7e308, 0.3, -7.5]
STEPS = {
    "add": lambda a, b, c: a + b,
    "sub": lambda a, b, c: a - b,
    "mul": lambda a, b, c: a * b,
    "div": lambda a, b, c: ex.divide(a, b),
    "neg": lambda a, b, c: -a,
    "abs": lambda a, b, c: abs(a),
    "sqrt": lambda a, b, c: ew.sqrt(a),
    "floor": lambda a, b, c: ex.apply("floor", a),
    "max": lambda a, b, c: ew.maximum(a, b),
    "logic": lambda a, b, c: ex.real((a <= b) & ew.negate(ew.equal(b, c)) | (c > a)),
    "where": lambda a, b, c: ex.where(ew.is_number(a), b, c),
    "exp": lambda a, b, c: ew.exp(a),
    "log": lambda a, b, c: ew.log(a),
    "across": lambda a, b, c: ex.apply("lane_sum", a) + ex.apply("lane_max", b),
}
places = st.integers(0, 5)
assignments = st.tuples(st.sampled_from(sorted(STEPS)), places, places, places, places)
programs = st.recursive(
    st.lists(assignments, min_size=1, max_size=5),
    lambda inner: st.lists(
        assignments | st.tuples(st.sampled_from(["when", "loop"]), places, places, inner),
        min_size=1,
        max_size=4,
    ),
    max_leaves=6,
)


def traced(program, width, unrolled, constants):
    def run(steps):
        for op, a, b, *rest in steps:
            if op == "when":
                with when(values[a] < values[b]):
                    run(rest[0])
            elif op == "loop":
                for _ in loop(0, a % 3):
                    run(rest[0])
            else:
                values[a] = STEPS[op](values[b], values[rest[0]], values[rest[1]])

    with Record(width, unrolled, IN_LANES) as record:
        rows = record.size("rows")
        x, shared = memory("x", (rows, 3), "input"), memory("shared", (rows,), "input", False)
        out, values = memory("out", (rows, 6), "output"), vector(6, lambda i: 0.0)
        for t in loop(0, rows):
            values[:3], values[3], values[4] = x[t], shared[t], constants
            run(program)
            out[t] = values
    return record


@given(programs, st.sampled_from([1, 2, 8, 16]), st.booleans(), st.booleans(), st.data())
def test_compiled_records_are_those_run_on_numpy(program, width, unrolled, generic, data):
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    shape = (6, 3, width)[: 2 + (width > 1)]
    x = np.where(rng.random(shape) < 0.5, rng.choice(AWKWARD, shape), rng.normal(0, 9, shape))
    inputs = {"x": x, "shared": rng.choice(AWKWARD, 6)}
    record = traced(program, width, unrolled, data.draw(st.sampled_from(AWKWARD)))
    found, expected = (
        Kernel(record, generic=generic)(inputs)["out"],
        interpret(record, inputs)["out"],
    )
    assert_array_equal(found, expected)
    assert_array_equal(np.signbit(found)[found == 0], np.signbit(expected)[found == 0])


@pytest.mark.skipif(not host()[0].startswith("x86_64"), reason="needs LLVM's x86 back end")
def test_a_choice_that_keeps_the_old_value_is_no_masked_store():
    with Record(4, True, IN_LANES) as record:
        x, out = memory("x", (1,), "input"), memory("out", (1,), "output")
        out[0] = ex.where(x[0] > 0.0, x[0], out[0])
    machine = binding.Target.from_triple(host()[0]).create_target_machine("znver3", opt=1)
    code = machine.emit_assembly(binding.parse_assembly(Kernel(record).text))
    assert "ymm" in code and "maskmov" not in code


def function_of(name, args, width=8, generic=False):
    args = np.stack(np.broadcast_arrays(*args), axis=0)
    packed = np.ascontiguousarray(args.reshape(len(args), -1, width).swapaxes(0, 1))
    with Record(width, True, IN_LANES) as record:
        rows = record.size("rows")
        x, y = memory("x", (rows, len(args)), "input"), memory("y", (rows,), "output")
        for t in loop(0, rows):
            y[t] = ex.apply(name, *x[t])
    return Kernel(record, generic=generic)({"x": packed if width > 1 else packed[..., 0]})[
        "y"
    ].ravel()


@pytest.mark.parametrize("name", IN_LANES)
def test_functions_in_lanes_are_within_two_units_in_the_last_place(name):
    rng, count = np.random.default_rng(0), 1600
    wide = rng.choice([-1, 1], count) * 10 ** rng.uniform(-20, 20, count)
    x = np.concatenate([rng.uniform(-4, 4, count), wide, np.pi / 2 * rng.integers(1, 6e5, count)])
    x = {"exp": x % 1400 - 700 * (x % 1400 > 5), "log": np.abs(x)}.get(name, x)
    args = [x, rng.permutation(x)] if name in ("atan2", "hypot") else [x]
    if name in ("atan2", "hypot"):
        args[1][:count] = rng.uniform(-4, 4, count)
    found = function_of(name, args)
    with mpmath.workprec(200):
        exact = [
            getattr(mpmath, name)(*map(mpmath.mpf, point)) for point in zip(*args, strict=True)
        ]
        errors = [float(abs(mpmath.mpf(f) - e)) for f, e in zip(found, exact, strict=True)]
    assert (np.array(errors) / np.spacing(np.abs(found))).max() <= 2
    assert_array_equal(function_of(name, args, 1), found)
    assert_array_equal(function_of(name, args, 4, generic=True), found)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_treat_zeros_infinities_and_nan_as_numpy_does(name):
    x = np.array([*AWKWARD, 709.7, -745.0, -708.5, 1e22])
    args = np.meshgrid(x, x) if name in ("atan2", "hypot", "pow") else [x]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(*args).ravel()
    np.testing.assert_allclose(function_of(name, args), expected, rtol=1e-15, atol=5e-324)


def test_a_record_compiles_for_an_arm_processor():
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    program = [(op, 5, 0, 1, 2) for op in ("exp", "across")] + [
        ("when", 5, 3, [("log", 1, 5, 0, 0)])
    ]
    module = binding.parse_assembly(Kernel(traced(program, 4, True, 0.3)).text)
    module.verify()
    machine = binding.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
    assert ".2d" in machine.emit_assembly(module)


def test_known_zeros_are_never_carried_and_unchanging_work_leaves_the_loop():
    with Record() as record:
        x, out = memory("x", (2,), "input"), memory("out", (4, 4), "output")
        U, a, b = identity(4, sparse=True), x[0], x[1]
        for _ in loop(0, 5):
            U[0, 2] = U[0, 2] + U[0, 1] * (b / a)  # U[0, 1] fills first, and then this
            U[0, 1] = U[0, 1] + b / a
            U[2, 3] = U[2, 3] * a + U[1, 3]
        out[:] = U
    (found,) = (each for each in statements(schedule(record)) if type(each) is Loop)
    assert len(found.carried) == 2
    assert sorted(node.op for node in found.body) == ["add", "add", "mul"]
    assert Kernel(record)({"x": np.array([1.0, 2.0])})["out"][0].tolist() == [1, 10, 40, 0]


def test_lanes_are_numbered_and_memory_can_be_read_across_them():
    with Record(4) as record:
        out, cloud = memory("out", (1,), "output", False), memory("", (3,), "scratch")
        for k in span(3):
            cloud[k] = ex.real(lane() + 4 * k)
        flat = cloud.flat()
        out[0] = total(flat[i] * flat[11 - i] for i in loop(0, 12))
    assert Kernel(record)({})["out"][0] == sum(i * (11 - i) for i in range(12))


def test_a_value_that_escapes_its_loop_is_caught():
    with Record(unrolled=False) as record:
        x, out, plain = memory("x", (3,), "input"), memory("out", (1,), "output"), 0.0
        for i in span(3):
            plain += x[i]
        out[0] = plain
    with pytest.raises(ValueError, match="Variable"):
        Kernel(record)


@pytest.mark.parametrize(
    "change",
    [
        {"shared": np.zeros(5)},
        {"shared": np.zeros(6, np.float32)},
        {"shared": np.zeros(12)[::2]},
        {"x": np.zeros((6, 3, 4))},
        {"x": np.zeros((6, 3))},
        {"x": np.zeros((0, 3, 8)), "shared": np.zeros(0)},
    ],
)
def test_buffers_are_checked_before_the_call(change):
    kernel = Kernel(traced([], 8, True, 0.0))
    inputs = {"x": np.zeros((6, 3, 8)), "shared": np.zeros(6)}
    assert kernel(inputs)["out"].shape == (6, 6, 8)
    with pytest.raises(ValueError, match="must be a contiguous"):
        kernel(inputs | change)


def test_an_interrupt_ends_a_kernel_that_would_run_for_years():
    with Record() as record:
        out, x = memory("out", (1,), "output"), Variable(2.0)
        for _ in loop(0, 10**17, watched=True):
            x.value = ew.sqrt(x.value + 1.0)
        out[0] = x.value
    kernel = Kernel(record)
    timer = threading.Timer(0.5, _thread.interrupt_main)  # which, as on Windows, ends no wait
    before = threading.active_count()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        kernel({}, slow=True)
    timer.join()
    assert threading.active_count() == before
