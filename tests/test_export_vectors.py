"""Exports of vectors, quaternions, tables, bounds, outputs, streams and degrees."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_export import CORTEX_M4, SANITIZED, STRICT, in_c, in_python, python_module, run

import kfbench
from kfbench.data.geodesy import east_and_north
from kfbench.export import steps

ROWS = 30
GYRO, ACCEL, MAG = (["gx", "gy", "gz"], ["ax", "ay", "az"], ["mx", "my", "mz"])
FILTERS = {
    "ekf": {"outliers": 0.01},
    "ukf": {},
    "ckf": {},
    "imm": {"modes": [{"Q": 1e-6}, {"Q": 1e-3}]},
}


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(2)
    means = [0.1, 0, -0.1, 3, -4, 8.4, 10, 25, -35, 1.7]
    values = random.normal(means, 0.1, (ROWS, len(means))).round(4)
    frame = pd.DataFrame(values, columns=[*GYRO, *ACCEL, *MAG, "volts"])
    frame.loc[5, "gy"] = frame.loc[8, "ax"] = np.nan
    frame.to_csv("log.csv", index=False)
    Path("curve.csv").write_text("charge,level\n1,1.5\n0,1\n0.3,1.3\n")
    return frame


def everything(filter="ekf", **settings):
    """The voltage lies beyond the table, so the charge meets its bound."""
    return {
        "name": "demo",
        "data": {
            "file": "log.csv",
            "dt": 0.1,
            "vectors": {"gyro": GYRO, "accel": ACCEL, "mag": MAG},
            "columns": {"still": 0},
        },
        "model": {
            "type": "equations",
            "states": {"q": "quaternion", "bias": 3, "charge": 1},
            "tables": {"ocv": {"file": "curve.csv", "x": "charge", "y": "level"}},
            "next": {"q": "compose(q, rotation((gyro - bias)*dt))"},
            "observe": {
                "accel": "rotate(inverse(q), [0, 0, 9.81])",
                "still": "bias",
                "volts": "ocv(charge)",
            },
            "bounds": {"charge": [0, 1]},
            "outputs": {"angles": "euler(q)", "rate": "(gx + previous(gx))/2 - bias[1] + t"},
        },
        "filter": {
            "type": filter,
            "input_noise": {"gyro": 1e-2},
            "Q": {"bias": "1e-4*dt", "charge": "1e-3*(1 + charge^2)"},
            "R": {"accel": "0.1 + dot(bias, bias)", "still": 1, "volts": 0.04},
            "m0": {"q": "align(accel, mag)", "charge": 0.8},
            "P0": {"q": [0.01, 0.02, 0.05], "bias": 0.01, "charge": 0.1},
            **FILTERS[filter],
            **settings,
        },
    }


def rows_of(log):
    return np.column_stack([[0.1] * ROWS, log[ACCEL], np.zeros((ROWS, 3)), log[["volts", *GYRO]]])


def traced(spec, *names):
    kfbench.run(spec | {"traces": True}, "results", figures=False)
    traces = pd.read_csv("results/traces.csv")
    return [traces.filter(regex=rf"^({name})(_\d+)?$").to_numpy() for name in names]


def assert_both_languages_give_the_traces(spec, rows):
    x, variances = traced(spec, "state", "var")
    status, *from_c = in_c(spec, rows)
    assert not status.any()
    for found, P in (from_c, in_python(spec, rows)):
        np.testing.assert_allclose(found, x, rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(P.diagonal(0, 1, 2), variances, rtol=1e-6, atol=1e-12)
    return x


def own_test(python=False):
    if python:
        command = [sys.executable, "-B", "demo_test.py"]
    else:
        run("cc", "-std=c99", *STRICT, "demo.c", "demo_test.c", "-lm", "-o", "test")
        command = ["./test"]
    done = subprocess.run(command, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def printed_by_c(statements):
    head = '#include <stdio.h>\n#include "demo.h"\n#define SAY(x) printf("%.17g ", (double)(x))\n'
    Path("main.c").write_text(f"{head}int main(void) {{ {statements} return 0; }}")
    run("cc", "-std=c99", *STRICT, *SANITIZED, "demo.c", "main.c", "-lm", "-o", "main")
    return np.array(run("./main").split(), float)


@pytest.mark.parametrize("filter", FILTERS)
def test_every_filter_exports_everything(filter, log):
    spec = everything(filter)
    x = assert_both_languages_give_the_traces(spec, rows_of(log))
    assert x[:, -1].max() == pytest.approx(1)
    assert own_test(python=True)[0] == 0
    assert kfbench.export_filter(spec, "c", ".", float32=True).drift < 0.01
    assert own_test()[0] == 0


def test_outputs_are_those_of_the_traces(log):
    values, variances = traced(everything(), "angles|rate", "angles_var|rate_var")
    f = python_module(everything())["Filter"]()
    for t, row in enumerate(rows_of(log)):
        f.predict(row[0], row[-3:])
        f.update(row[1:-3], row[-3:])
        np.testing.assert_allclose(f.outputs(), [values[t], variances[t]], rtol=1e-6)


@pytest.mark.parametrize("filter", ["ekf", "imm"])
def test_a_given_quaternion_starts_as_it_would_in_the_spec(filter, log):
    m0 = [0, 2, 0, 2, 0.1, 0, 0, 0.5]  # far from the spec's, and not of length 1
    wanted = python_module(everything(filter, m0=m0))["Filter"]()
    found = python_module(everything(filter))["Filter"](m0)
    assert np.linalg.norm(found.x[:4]) == pytest.approx(1)
    kfbench.export_filter(everything(filter), "c", ".")
    from_c = printed_by_c(
        f"demo_filter f; const double m0[] = {{{str(m0)[1:-1]}}}; demo_init(&f, m0);"
        "for (int i = 0; i < 64; i++) SAY(demo_covariance(&f, i / 8, i % 8));"
    )
    np.testing.assert_allclose(from_c.reshape(8, 8), wanted.P, atol=1e-15)
    for f in (wanted, found):
        f.predict(0.1, [1, 2, 3])
    np.testing.assert_allclose([found.x, *found.P], [wanted.x, *wanted.P], atol=1e-15)


def test_the_first_estimate_follows_the_callers_readings():
    readings = [0, 0, 9.8, 20, 0, -40]  # level, with x to the north
    wanted = [0.5**0.5, 0, 0, 0.5**0.5, 0, 0, 0, 0.8]
    np.testing.assert_allclose(python_module(everything())["first_estimate"](readings), wanted)
    kfbench.export_filter(everything(), "c", ".", float32=True)
    found = printed_by_c(
        "float m0[DEMO_STATES], r[DEMO_READINGS] = {0, 0, 9.8f, 20, 0, -40};"
        "demo_first_estimate(r, m0); for (int i = 0; i < DEMO_STATES; i++) SAY(m0[i]);"
    )
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_straight_code_takes_a_quaternion_that_has_hardly_turned(monkeypatch):
    """Its w is 1 to more digits than a float has, and that is no reason to warn."""
    monkeypatch.setattr(steps, "UNROLLED_OPERATIONS", 1e5)
    model = {"type": "equations", "states": {"q": "quaternion"}, "outputs": {"w": "q[1]"}}
    spec = {
        "name": "demo",
        "data": {"file": "log.csv", "columns": {"tilt": "1e-3*gx"}},
        "model": model | {"observe": {"tilt": "euler(q)"}},
        "filter": {"type": "ekf", "Q": 1e-9, "R": 1e-8, "P0": 1e-6},
    }
    assert kfbench.export_filter(spec, "c", ".", float32=True).drift < 0.01
    assert "for (int i" not in Path("demo.c").read_text() and own_test()[0] == 0


def test_the_header_speaks_of_the_vectors():
    header = kfbench.export_filter(everything(), "c").files[0].read_text()
    for line in (
        "gyro = [gx, gy, gz]",
        "mag = [mx, my, mz]",
        "q is a quaternion",
        "next q = compose(q, rotation((gyro - bias)*dt))",
        "output angles = euler(q)",
        "ocv() gives level from charge",
        "charge is at least 0 and at most 1.",
        "Changed by noise alone: bias, charge.",
        "The caller works out still = 0",
        "#define DEMO_OUTPUT_RATE 3",
    ):
        assert line in header


@pytest.mark.parametrize("reader", ["formula", "regressor"])
def test_a_streams_input_is_held_where_h_reads_it(reader):
    random = np.random.default_rng(3)
    fast = pd.DataFrame({"t": np.arange(20.0), "u": random.normal(size=20).round(3)})
    slow = pd.DataFrame({"t": 0.5 + 3 * np.arange(6), "z": [1, 2, -999, 1, 3, 2]})
    fast.to_csv("fast.csv", index=False), slow.to_csv("slow.csv", index=False)
    streams = {name: {"file": f"{name}.csv", "time": "t"} for name in ("fast", "slow")}
    streams["slow"] |= {"missing": [-999], "delay": 0.25}
    spec = {"name": "demo", "filter": {"type": "kalman", "Q": "0.1*dt", "R": 1}}
    if reader == "formula":
        model = {"type": "equations", "states": "k", "observe": {"z": "k*u + previous(u)"}}
        spec |= {"data": {"streams": streams}, "model": model}
    else:
        spec |= {"data": {"streams": streams, "y": "z", "x": "u"}, "model": "regression"}
    both = pd.concat([fast, slow.assign(t=slow["t"] - 0.25)]).sort_values("t")
    rows = np.column_stack([both["t"].diff().fillna(0), both[["z", "u"]]])
    assert len(np.unique(assert_both_languages_give_the_traces(spec, rows))) == 6
    assert own_test()[0] == 0 and "Take 0.25 s off the stamps of slow" in Path("demo.h").read_text()


def track(origin, in_stream=False):
    degrees = np.add(origin, np.outer(np.arange(9), [1e-5, 2e-5]))
    pd.DataFrame(degrees, columns=["lat", "lon"]).to_csv("track.csv", index_label="t")
    source = {"file": "track.csv", "time": "t", "latitude": "lat", "longitude": "lon"}
    model = {"type": "equations", "states": {"p": 2}, "observe": {"east": "p[1]", "north": "p[2]"}}
    return {
        "name": "demo",
        "data": {"streams": {"gps": source}} if in_stream else source,
        "model": model | {"outputs": {"distance": "hypot(p[1], p[2])"}},
        "filter": {"type": "kalman", "Q": "dt", "R": 1},
    }


@pytest.mark.parametrize(
    ("origin", "in_stream"),
    [((47.123456789, 8.987654321), True), ((-16.8, 179.99), False), ((78.2, 344.4), False)],
)
def test_degrees_become_metres_to_two_centimetres_in_float32(origin, in_stream):
    """Up to 30 km away, also across the 180th meridian."""
    places = np.add(origin, np.random.default_rng(4).uniform(-0.2, 0.2, (50, 2))).round(7)
    places[:, 1] = (places[:, 1] + 180) % 360 - 180
    wanted = np.column_stack(east_and_north(*places.T, origin))
    spec = track(origin, in_stream)
    found = python_module(spec)["east_north"](*places.T)
    np.testing.assert_allclose(np.transpose(found), wanted, rtol=0, atol=1e-6)
    for float32, allowed in ((False, 1e-6), (True, 0.02)):
        kfbench.export_filter(spec, "c", ".", float32=float32)
        calls = [f"demo_east_north({a:.7f}, {b:.7f}" for a, b in places]
        calls += [f"demo_east_north_e7({a * 1e7:.0f}L, {b * 1e7:.0f}L" for a, b in places]
        said = "".join(f"{call}, &e, &n); SAY(e); SAY(n);\n" for call in calls)
        found = printed_by_c(f"demo_real e, n; {said}").reshape(2, -1, 2)
        np.testing.assert_allclose(found, [wanted, wanted], rtol=0, atol=allowed)
        assert own_test()[0] == 0


def test_degrees_need_no_double_on_a_chip_and_suit_cpp():
    kfbench.export_filter(track((47, 8)), "c", ".", float32=True)
    run("g++", *STRICT, "-fsyntax-only", "-x", "c++", "demo.c", "demo_test.c")
    run("arm-none-eabi-gcc", "-std=c99", "-Os", *STRICT, *CORTEX_M4, "-c", "demo.c")
    assert not re.search(r"__aeabi_(d|\w+2d)", run("arm-none-eabi-nm", "demo.o"))


@pytest.mark.parametrize("python", [False, True])
def test_the_exported_test_notices_wrong_outputs_and_wrong_metres(python):
    kfbench.export_filter(track((47, 8)), "python" if python else "c", ".", float32=not python)
    source = Path("demo.py" if python else "demo.c")
    right = source.read_text()
    assert own_test(python)[0] == 0
    for old, new, said in [
        ("6378137.0", "6378237.0", "East and north differ"),
        ("OUTPUT_DISTANCE] = ", "OUTPUT_DISTANCE] = 2 * ", "The outputs differ"),
    ]:
        source.write_text(
            right.replace(old, new).replace("6.378137e+06", "6.378237e+06", "6" in old)
        )
        code, text = own_test(python)
        assert code and said in text
