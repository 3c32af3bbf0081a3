"""Scores and verdicts against their definitions, computed again from traces."""

import numpy as np
import pandas as pd
import pytest
from conftest import ar_spec
from hypothesis import given
from hypothesis import strategies as st
from reference import ar_series, dense, random_model
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import kfbench
from kfbench.results.summary import cell_summary, run_columns


@given(st.lists(st.booleans(), min_size=1, max_size=14), st.integers(1, 4), st.booleans())
def test_steps_to_converge(inside, hold, stay):
    # A window of 1 makes the estimate the data. 0.25 is exactly on the tolerance.
    rule = {"target": [0], "tolerance": 0.25, "hold": hold, "stay": stay}
    run = kfbench.filter_series(
        np.where(inside, 0.25, 0.26), "moving_average", window=1, convergence=rule
    )
    starts = range(len(inside) - hold + 1)
    want = next((t + 1 for t in starts if all(inside[t : None if stay else t + hold])), np.nan)
    np.testing.assert_equal(run.scores["steps_to_converge"], want)


@given(
    st.lists(st.sampled_from([0.0, 1.0, np.nan]), min_size=1, max_size=14),
    st.integers(1, 4),
    st.booleans(),
)
def test_rows_without_a_truth_neither_break_nor_lengthen_a_streak(truth, hold, stay):
    truth = np.array([1.0, *truth, np.nan])
    rule = {"hold": hold, "stay": stay}
    run = kfbench.filter_series(
        np.zeros(len(truth)), "moving_average", window=1, truth=truth, convergence=rule
    )
    rows = np.flatnonzero(~np.isnan(truth))
    starts = range(len(rows) - hold + 1)
    held = (rows[k] + 1 for k in starts if not truth[rows[k : None if stay else k + hold]].any())
    np.testing.assert_equal(run.scores["steps_to_converge"], next(held, np.nan))


def test_scores_follow_from_the_trace():
    y, truth = ar_series(1, 80), ar_series(2, 80)
    y[30], truth[40] = np.nan, np.nan
    run = kfbench.filter_series(y, Q=0.3, R=2, truth=truth, burn_in=5)
    error, miss = run.state[:, 0] - truth, (y - run.prediction[:, 0])[5:]
    z = (miss / np.sqrt(run.trace["prediction_var"][5:, 0]))[~np.isnan(miss)]
    want = {
        "rmse": np.sqrt(np.nanmean(error**2)),
        "final_rmse": np.sqrt(np.mean(error[60:] ** 2)),
        "prediction_mse": np.nanmean(miss**2),
        "log_likelihood": np.nansum(run.trace["log_evidence"][5:]),
        "nis": np.mean(z**2),
        "nees": np.nanmean(error**2 / run.var[:, 0]),
    }
    assert {name: run.scores[name] for name in want} == pytest.approx(want)


def test_whiteness_is_ljung_box():
    y = np.random.default_rng(3).standard_normal(200)
    y -= y.mean()  # statsmodels removes the mean; innovations should have none
    run = kfbench.filter_series(y, Q=0, R=1, P0=0, whiteness_lags=4)
    assert run.scores["whiteness_p"] == pytest.approx(acorr_ljungbox(y, [4]).lb_pvalue.item())


def test_nees_uses_the_whole_covariance():
    y, model = random_model(5, 3, 1, 4)
    mean, joint, _ = dense(y, **model)
    run = kfbench.filter_series(y, truth=np.ones((4, 3)), **model)
    d = mean[-1] - 1
    assert run.scores["final_nees"] == pytest.approx(d @ np.linalg.solve(joint[-3:, -3:], d) / 3)


def test_divergence_overrides_an_earlier_convergence():
    x = np.concatenate([np.ones(30), np.full(12, 10.0)])
    rule = {"target": [0.5], "hold": 5}
    run = kfbench.filter_series(0.5 * x + 1e-3, "lms", x=x, rate=0.5, convergence=rule)
    assert np.isfinite(run.state).all()
    assert run.scores["diverged"]
    assert np.isnan(run.scores["steps_to_converge"])


def test_a_wild_first_estimate_is_not_divergence():
    assert not kfbench.filter_series(ar_series(), Q=1, R=1, m0=1e12).scores["diverged"]


@pytest.mark.parametrize(
    ("steps", "slow", "diverged", "median", "verdict"),
    [
        ([7, 3, np.nan, np.nan], [0, 0, 1, 1], [0] * 4, 7, "converged"),
        ([7, np.nan, np.nan], [0, 1, 1], [0] * 3, np.nan, "too_slow"),
        ([7, np.nan, np.nan], [0, 1, 0], [0] * 3, np.nan, "too_noisy"),
        ([np.nan] * 3, [1, 0, 0], [0, 1, 1], np.nan, "diverged"),
    ],
)
def test_a_cell_takes_the_lower_median_over_all_replicates(steps, slow, diverged, median, verdict):
    given = {
        "steps_to_converge": steps,
        "slow": slow,
        "diverged": diverged,
        "observed": [9] * len(steps),
    }
    scores = {name: np.array([values], dtype=float) for name, values in given.items()}
    summary = cell_summary(scores, run_columns(scores))
    np.testing.assert_equal(
        (summary["steps_to_converge"][0], summary["verdict"][0]), (median, verdict)
    )


def test_filters_are_compared_by_paired_differences(tmp_path):
    kalman = {"type": "kalman", "Q": 1e-4, "R": 1}
    filters = [{"type": "lms", "rate": 0.001}, kalman, kalman]
    result = kfbench.run(
        ar_spec(filter=filters, replicates=20, rank_by="rmse"), tmp_path, figures=False
    )
    rmse = pd.DataFrame(result.runs).pivot(index="replicate", columns="cell", values="rmse")
    interval = stats.ttest_rel(rmse[1], rmse[2]).confidence_interval()
    summary = result.summary
    assert (summary["difference_low"][0], summary["difference_high"][0]) == pytest.approx(interval)
    assert summary["as_good_as_best"].tolist() == ["no", "yes", "yes"]
    assert summary["filter"].tolist() == ["lms", "kalman", "kalman 2"]


def test_consistency_check_passes_a_right_filter_and_flags_a_wrong_r(tmp_path):
    spec = {
        "replicates": 2000,
        "data": {"generator": "local_level", "length": 300, "Q": 0.5, "R": 2},
        "filter": {"type": "kalman", "Q": 0.5},
        "grid": {"R": {"values": [0.25, 1, 4], "times": "truth"}},
    }
    summary = kfbench.run(spec, tmp_path, figures=False).summary
    assert summary["consistency"].tolist() == ["overconfident", "consistent", "underconfident"]
    assert summary["nees_check"][[0, 2]].tolist() == ["high", "low"]
    assert summary["consistent"] / 2000 == pytest.approx([0, 0.95, 0], abs=0.02)
