from pathlib import Path

import numpy as np
import pytest
from conftest import ar_spec
from hypothesis import given
from hypothesis import strategies as st

import kfbench
from kfbench.api import prepare
from kfbench.results.axes import cell_columns
from kfbench.spec.parsing import dump, parse

DATA = "data: {generator: ar, coefficients: [1.2, -0.4], length: 99}\n"
KALMAN = "filter: {type: kalman, Q: 1, R: 1}\n"
BOMB = "a0: &a0 [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12)
)


def cells(spec, *overrides):
    columns = cell_columns(prepare(spec, overrides))
    return list(
        zip(*(values.tolist() for name, values in columns.items() if name != "cell"), strict=True)
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (DATA + KALMAN + "replicats: 3", ["line 3", "replicats", "'replicates'"]),
        (DATA + "filter: kalman\nQ: 1\nR: 1", ["line 3", "under `filter`"]),
        (DATA + "filter: {type: kalman, Q: 1, R: 1, seed: 1}", ["top level"]),
        ("data: a.csv\n" + KALMAN, ["{file: NAME"]),
        (DATA + KALMAN + "grid: {filter.Q: [1]}", ["'Q'"]),
        (DATA + "filter: kalmann", ["line 2", "'kalman'"]),
        (DATA + "filter: {type: kalman, q: 1, R: 1}", ["filter.q", "'Q'"]),
        (DATA + "filter: {type: kalman, Q:1, R: 1}", ["space after the colon"]),
        (DATA + "filter: {type: kalman, R: 1}", ["filter.Q", "missing"]),
        (DATA + "filter: kalman\ngrid:\n  R: 1\n  Q:\n  - 1\n  - -2", ["line 7", "Q", "-2"]),
        (
            DATA + "filter: kalman\ngrid:\n  R: 1\n  Q:\n  - 1\n  - [1, 2, 3]",
            ["line 7", "3 entries", "2 states"],
        ),
        (DATA + KALMAN + "grid:\n  Q: 1\n  Q: 2", ["line 5", "repeated", "line 4"]),
        (DATA + KALMAN + "grid: {rate: [1]}", ["kalman has no parameter 'rate'"]),
        (DATA + KALMAN + "grid: {length: [9]}", ["'data.length'"]),
        (
            DATA + KALMAN + "grid:\n  data.length:\n  - 50\n  - 0",
            ["line 6", "greater than or equal to 1"],
        ),
        (DATA + KALMAN + "grid: {Q: []}", ["0 values"]),
        (DATA + KALMAN + "grid: {Q: {log: [-4, 0], num: 5}}", ["not exponents"]),
        (DATA + "filter: kalman\ngrid: [{Q: 1, R: 1}, {Q: 2}]", ["has no R"]),
        (DATA + "filter: {type: kalman, Q: [[1, 2], [2, 1]], R: 1}", ["positive semi-definite"]),
        (DATA + "filter: {type: kalman, Q: [[1, 0], [1, 1]], R: 1}", ["symmetric"]),
        (DATA + "filter: {type: kalman, Q: .nan, R: 1}", ["finite"]),
        (DATA + "filter: {type: kalman, Q: true, R: 1}", ["not a number"]),
        (DATA + "filter:\n  type: kalman\n  Q: 0,1\n  R: 1", ["line 4", "decimal point"]),
        (DATA + "filter: {type: kalman, Q: {value: 1, times: truth}, R: 1}", ["no true Q"]),
        (
            DATA + "filter: {type: jazwinski_q, R: 1, alpha: 0.5, window: 3}",
            ["line 2", "one of them"],
        ),
        (DATA + "filter: {type: ekf, Q: 1}", ["filter.R", "logistic"]),
        (DATA + "filter:\n\ttype: kalman", ["line 3", "tabs"]),
        (DATA + "filter: {type: kalman, Q: [1, R: 1}", ["line 2", "bracket"]),
        (DATA + KALMAN + "seed: !!python/object/apply:os.getpid []", ["plain data"]),
        (DATA + KALMAN + "convergence: {tolerence: 1}", ["'tolerance'"]),
        (DATA + KALMAN + "burn_in: 500", ["burn_in", "97 steps"]),
        (DATA + KALMAN + "rank_by: log_loss", ["rank_by", "Choose from"]),
        (DATA + KALMAN + "figures: [{kind: estimates, cells: [4]}]", ["figures.1.cells", "1 to 1"]),
        (DATA + KALMAN + "figures: [heatmap]", ["axes that vary"]),
        (
            "data: {generator: ar, coefficients: [3], length: 999}\n" + KALMAN,
            ["overflows", "unstable"],
        ),
        (
            "data: {generator: sinusoids, frequencies: 1, sample_rate: 9}\n" + KALMAN,
            ["model", "needs `type`"],
        ),
        ("data: {file: absent.csv, y: 1}\nmodel: local_level\n" + KALMAN, ["line 1", "no file"]),
        ("", ["kfbench init"]),
        pytest.param(BOMB, ["limit", "aliases expanded"], id="alias bomb"),
        pytest.param(f"a: &a {'x' * 900_000}\nb: [{'*a, ' * 900}]", ["characters"], id="long text"),
        pytest.param(
            f"a: &a\n  ? {'x' * 900_000}\n  : 1\nb: [{'*a, ' * 900}]", ["characters"], id="long key"
        ),
        pytest.param(DATA + KALMAN + f"seed: {'1' * 900_000}x", ["not a number"], id="long digits"),
        pytest.param("a: &a [*a]", ["no finished anchor"], id="alias loop"),
        pytest.param("a: " + "[" * 5000, ["limit", "nesting"], id="nesting"),
        pytest.param("#" * 1_000_001, ["limit", "bytes"], id="size"),
        (DATA.replace("99", "1e12") + KALMAN, ["data.length", "20000000"]),
        (DATA + KALMAN + "model: {order: 1000}", ["model.order", "256"]),
        (
            DATA + "filter: kalman\ngrid: {Q: &r {log: [1, 9], num: 99999}, R: *r}",
            ["limit", "cells"],
        ),
        (DATA + KALMAN + "replicates: 1e6\ngrid: {Q: {log: [1, 9], num: 999}}", ["limit", "runs"]),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(cli, text, words):
    Path("bad.yaml").write_text(text)
    done = cli("run", "bad.yaml")
    assert done.exit_code == 2
    assert done.stderr.startswith("Error: bad.yaml")
    assert [word for word in words if word not in done.stderr] == []
    assert len(done.stderr) < 320
    assert not Path("results").exists()


def test_how_plain_values_are_read():
    data, _ = parse(
        "a: [1e-4, 1.0e3, 1E+2, .5, 1_000, -3, no, 2020-01-01, 010, 0x1F, TRUE, '1']\nlabel: 1.10"
    )
    assert data == {
        "a": [1e-4, 1e3, 100.0, 0.5, 1000, -3, "no", "2020-01-01", "010", "0x1F", True, "1"],
        "label": "1.10",
    }


leaves = (
    st.floats(allow_nan=False)
    | st.integers(-(10**9), 10**9)
    | st.booleans()
    | st.text()
    | st.sampled_from(["1e3", "null", "1_0"])
)


@given(
    st.recursive(
        leaves,
        lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from("abc"), inner),
        max_leaves=8,
    )
)
def test_a_written_spec_reads_back_unchanged(value):
    assert parse(dump({"key": value}))[0] == {"key": value}


def test_anchors_and_merges():
    assert parse("a: &x {p: 1, q: 2}\nb: {<<: *x, q: 3}")[0]["b"] == {"p": 1, "q": 3}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_spec_saved_on_windows(tmp_path, encoding):
    (tmp_path / "a.yaml").write_bytes(
        (DATA + KALMAN + "title: Größe\n").replace("\n", "\r\n").encode(encoding)
    )
    assert prepare(tmp_path / "a.yaml").spec.title == "Größe"


def test_the_last_axis_changes_fastest_and_blocks_join_in_order():
    grid = [{"Q": [1, 2], "R": [3, 4]}, {"R": [7, 8], "Q": [5, 6]}, {"Q": 9}]
    want = [(1, 3), (1, 4), (2, 3), (2, 4), (5, 7), (6, 7), (5, 8), (6, 8), (9, 1)]
    assert [cell[1:] for cell in cells(ar_spec(grid=grid))] == want


def test_ranges():
    assert [q for _, q in cells(ar_spec(grid={"Q": {"log": [1e-8, 1], "num": 5}}))] == [
        1e-8,
        1e-6,
        1e-4,
        0.01,
        1,
    ]
    assert [q for _, q in cells(ar_spec(grid={"Q": {"linear": [0, 0.3], "num": 4}}))] == [
        0,
        0.1,
        0.2,
        0.3,
    ]
    assert [n for _, n in cells(ar_spec(grid={"data.length": {"log": [10, 100], "num": 3}}))] == [
        10,
        32,
        100,
    ]


def test_a_shared_axis_applies_to_the_filters_that_have_it():
    filters = [
        {"type": "kalman", "Q": 0},
        {"type": "lms", "label": "descent", "grid": {"rate": [0.1, 0.2]}},
    ]
    want = [
        ("kalman", 1, np.nan),
        ("kalman", 2, np.nan),
        ("descent", np.nan, 0.1),
        ("descent", np.nan, 0.2),
    ]
    np.testing.assert_equal(cells(ar_spec(filter=filters, grid=[{"R": 1}, {"R": 2}])), want)


def test_overrides(cli):
    spec = ar_spec(filter="kalman")
    assert cells(spec, "filter.R=2", "grid.Q=[1e-3]", "grid.data.length=[50, 60]") == [
        ("kalman", 1e-3, 50),
        ("kalman", 1e-3, 60),
    ]
    assert "--set: filter.Qq" in cli("run", ar_spec(), "--set", "filter.Qq=1").stderr
    assert "key.path=value" in cli("run", ar_spec(), "--set", "seed").stderr


def test_a_data_variance_is_that_of_each_replicate(tmp_path):
    relative = {
        "type": "kalman",
        "Q": 0,
        "R": {"value": 0.2, "times": "data_variance", "first": 10},
    }
    result = kfbench.run(ar_spec(filter=relative, replicates=3), tmp_path, figures=False)
    y = result.run(0, 2).series.y[0, :, 0]
    by_hand = kfbench.filter_series(y, order=2, Q=0, R=0.2 * y[:10].var())
    assert result.runs["log_likelihood"][2] == pytest.approx(by_hand.scores["log_likelihood"])


def test_data_and_model_axes_reach_their_cells(tmp_path):
    grid = {
        "model.order": [2, 3],
        "data.noise_variance": [1, 4],
        "R": {"values": [1], "times": "truth"},
    }
    result = kfbench.run(ar_spec(grid=grid), tmp_path, figures=False)
    assert result.summary["R"].tolist() == [1, 4, 1, 4]
    assert result.summary["prediction_mse"][1] == pytest.approx(
        4 * result.summary["prediction_mse"][0]
    )
    assert result.trace(4)["truth_3"][0] == 0


def test_dry_run_lists_the_cells_and_writes_nothing(cli):
    done = cli("run", ar_spec(grid={"Q": [1, 105.146]}, replicates=3), "--dry-run")
    assert "2 cells x 3 replicates = 6 runs of 118 steps" in done.stdout
    assert "105.146" in done.stdout
    assert not Path("results").exists()


@pytest.mark.parametrize(
    "text",
    [
        KALMAN + "grid:\n- &a {Q: {log: [1, 9], num: 100000}}\n" + "- *a\n" * 900,
        "filter:\n- &a {type: rls, grid: {R: {log: [1, 9], num: 100000}}}\n" + "- *a\n" * 900,
    ],
    ids=["blocks", "filters"],
)
def test_a_grid_is_refused_before_its_ranges_are_expanded(cli, monkeypatch, text):
    monkeypatch.setattr(np, "geomspace", None)
    Path("bad.yaml").write_text(DATA + text)
    assert "the limit is 10,000,000" in cli("validate", "bad.yaml").stderr
