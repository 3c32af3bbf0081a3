"""A filter that is set while it runs must give the numbers of a spec that has those values."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_export import (
    DRIVER,
    FULL_R,
    STRICT,
    in_empty_folder,  # noqa: F401
    python_module,
    rows_of,
    run,
    spec_of,
)

import kfbench
from kfbench.export import steps

OTHER = [[2, -0.5], [-0.5, 0.7]]
SWITCH = [[0.9, 0.1], [0.3, 0.7]]
PLAIN = {"type": "ekf", "outliers": None}

# The case, its filter as exported, the same as it should behave, and the settings that say so.
CHANGES = {
    "zeros, formulas and a parameter": (
        "ukf",
        PLAIN | {"Q": ["turn*dt", 0, 0], "R": [1, "1 + u^2 + dt"], "input_noise": {"u": 0}},
        {"Q": ["turn*dt", 0.3, 0.02], "R": [0.5, 3], "input_noise": {"u": 0.4}},
        {"Q": [np.nan, 0.3, 0.02], "R": [0.5, 3], "input_noise": [0.4], "param_turn": 0.7},
    ),
    "matrices that were diagonal": (
        "linear",
        {"Q": [[0, 0], [0, 0]], "R": [[1, 0], [0, 1]], "outliers": None},
        {"Q": OTHER, "R": FULL_R},
        {"Q": OTHER, "R": FULL_R},
    ),
    "modes": (
        "imm",
        {"modes": [{"Q": 0}, {"R": 3, "turn": 1}], "Q": "turn*dt", "switch": np.eye(2).tolist()},
        {"modes": [{"Q": 0.1}, {"R": 2, "turn": 5}], "R": 0.5, "switch": SWITCH},
        {"mode1_Q": 0.1, "mode2_param_turn": 5, "mode2_R": 2, "R": 0.5, "switching": SWITCH},
    ),
    "outliers": ("swing", {"outliers": 0}, {"outliers": 0.05}, {"outliers": 0.05}),
    "forgetting": ("rls", {}, {"forgetting": 0.8, "R": 2}, {"forgetting": 0.8, "R": 2}),
}


def set_in_c(spec, settings, rows):
    """Each row's status and x."""
    kfbench.export_filter(spec, "c", ".")
    lines = [
        f"f.{name}{f'[{i}]' * bool(np.ndim(values))} = {str(value).replace('nan', '(double)NAN')};"
        for name, values in settings.items()
        for i, value in enumerate(np.ravel(values))
    ]
    start = "demo_init(&f, NULL);"
    Path("driver.c").write_text(
        "#include <math.h>" + DRIVER.replace(start, start + " ".join(lines))
    )
    run("cc", "-std=c99", *STRICT, "demo.c", "driver.c", "-lm", "-o", "driver")
    text = "\n".join(" ".join(map(repr, row)) for row in rows.tolist())
    found = np.loadtxt(run("./driver", rows=text).splitlines())
    return found[:, 0], found[:, 1 : 1 + int(np.sqrt(found.shape[1]))]


@pytest.mark.parametrize(
    ("change", "looped"),
    [*((name, False) for name in CHANGES), *((name, True) for name in list(CHANGES)[:2])],
)
def test_settings_give_the_numbers_of_a_spec_with_those_values(change, looped, monkeypatch):
    case, exported, wanted, settings = CHANGES[change]
    spec, rows = spec_of(case, **exported), rows_of(case)
    other = spec_of(case, **exported | wanted) | {"traces": True}
    if "turn" in str(exported):
        spec["parameters"] = {"turn": 0.2}
        other["parameters"] = {"turn": settings.get("param_turn", 0.2)}
    kfbench.run(other, "results", figures=False)
    traces = pd.read_csv("results/traces.csv")
    x = traces.filter(regex=r"^state_\d+$").to_numpy()
    if looped:
        monkeypatch.setattr(steps, "UNROLLED_STATES", 0)

    status, from_c = set_in_c(spec, settings, rows)
    assert not status.any()
    module = python_module(spec)
    f, end, from_python = module["Filter"](), 1 + module["SERIES"], []
    for name, value in settings.items():
        setattr(f, name, value)
    for row in rows:
        f.predict(row[0], row[end:])
        f.update(row[1:end], row[end:])
        from_python.append(f.x)
    for found in (from_c, from_python):
        np.testing.assert_allclose(found[-len(x) :], x, rtol=1e-7, atol=1e-9)


def test_settings_that_no_spec_could_have_are_refused():
    three = {"Q": np.eye(3).tolist(), "R": [1, 1], "outliers": 0.1, "type": "ekf"}
    spec = spec_of("ukf", **three)
    module = python_module(spec)
    no_covariance = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]  # though each pair is one
    lopsided, no_variance = np.eye(3) + np.eye(3, k=-1) / 2, np.eye(3, k=1) + np.eye(3, k=-1)
    wrong = [("Q", each) for each in (-np.eye(3), no_covariance, lopsided, no_variance)]
    wrong += [("R", [1, each]) for each in (0, -1, np.nan, np.inf)]
    wrong += [("outliers", 1), ("param_turn", np.nan)]
    for name, value in wrong:
        f = module["Filter"]()
        setattr(f, name, value)
        with pytest.raises(module["FilterError"], match="A setting is out"):
            f.predict(1, [1, 1])
            f.update([1, 0], [1, 1])
    with pytest.raises(module["FilterError"], match=r"shape \(3, 3\)"):
        f.Q = [1, 2, 3]
    with pytest.raises(module["FilterError"], match="param_turn"):
        f.turn = 1
    status, _ = set_in_c(spec, {"R": [1, -1]}, rows_of("ukf"))  # the driver compares the bytes
    assert set(status) == {3}


def test_a_setting_that_no_step_reads_is_not_offered():
    module = python_module(spec_of("imm", Q=1))  # each mode has its own
    assert set(module["SETTINGS"]) == {"R", "mode1_Q", "mode2_Q", "mode2_R", "switching"}
    with pytest.raises(module["FilterError"], match="Q is no setting"):
        module["Filter"]().Q = 2


def test_filtered_is_h_of_the_estimate():
    f = python_module(spec_of("linear"))["Filter"]([2, 3])
    assert f.filtered([10, 0]).tolist() == [2, 32]


def test_the_body_names_the_model_and_the_recursion():
    text = kfbench.export_filter(spec_of("ukf", **PLAIN), "c", ".").files[1].read_text()
    defined = dict(re.findall(r"demo_real (\w+) =\s+([^;]*);", text))
    assert defined["innovation_a"].endswith(" - predicted_a")
    assert re.fullmatch(r"PH_x\w* \* inverse_S\w*", defined["K_x_a"])
    assert {"let_speed", "F_x_heading", "H_b_y", "new_D_heading", "Q_x"} <= defined.keys()
    assert not re.search(r"\bv\d+\b", text)
