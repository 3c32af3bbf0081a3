import numpy as np
import statsmodels.api as sm
from conftest import ar_spec
from numpy.testing import assert_allclose
from reference import PAIR

import kfbench
from kfbench import filter_series


def test_forecast_is_the_filter_run_on_through_gaps(tmp_path):
    spec = {
        "data": {"generator": "linear", "length": 30, **PAIR},
        "filter": {"type": "kalman", "Q": PAIR["Q"], "R": PAIR["R"]},
        "forecast": 5,
    }
    result = kfbench.run(spec, tmp_path, figures=False)
    want = filter_series(np.vstack([result.run(0).trace["y"], np.full((5, 2), np.nan)]), **PAIR)
    ahead = result.forecast
    assert ahead["step"].tolist() == [31, 32, 33, 34, 35]
    assert_allclose(ahead["forecast_2"], want.prediction[30:, 1])
    assert_allclose(
        ahead["upper_1"] - ahead["forecast_1"],
        1.96 * np.sqrt(want.trace["prediction_var"][30:, 0]),
        rtol=1e-4,
    )


def test_an_ar_forecast_with_known_coefficients_is_that_of_statsmodels(tmp_path):
    known = {"type": "kalman", "Q": 0, "R": 2, "P0": 0, "m0": [1.2, -0.4]}
    result = kfbench.run(ar_spec(filter=known, forecast=8), tmp_path, figures=False)
    peer = (
        sm.tsa.SARIMAX(result.run(0).series.y[0], order=(2, 0, 0))
        .filter([1.2, -0.4, 2])
        .get_forecast(8)
    )
    assert_allclose(result.forecast["forecast_1"], peer.predicted_mean, atol=1e-9)
    assert_allclose(result.forecast["forecast_var_1"], peer.var_pred_mean)


def test_a_forecast_continues_calendar_months(tmp_path):
    (tmp_path / "m.csv").write_text("t,y\n2020-11-30,1\n2020-12-31,2\n2021-01-31,3\n")
    data = {"file": tmp_path / "m.csv", "y": "y", "time": "t"}
    result = kfbench.run(
        ar_spec(data=data, model="local_level", forecast=2), tmp_path / "out", figures=False
    )
    assert result.forecast["time"].tolist() == ["2021-02-28", "2021-03-31"]
