"""Bad input gets one line that names the cause and the cure."""

import datetime

import numpy as np
import pandas as pd
import pytest

import gpu_wismc as wm
from gpu_wismc.support.synthetic import synthetic_prices

ACF = {"acf": wm.ACF(5)}
TIMED = pd.Series(np.linspace(100, 101, 99), pd.date_range("2024-01-02 10:00", periods=99, freq="min"))
CASES = {
    "NaN.*dropna": lambda r, m: wm.fit(np.r_[np.nan, r]),
    "constant": lambda r, m: wm.fit(np.zeros(500)),
    "20 returns": lambda r, m: wm.fit(r[:20]),
    "change state only": lambda r, m: wm.fit(np.r_[np.zeros(99), -0.01, np.zeros(99)]),
    "look like prices.*to_returns": lambda r, m: wm.fit(100 * np.cumprod(1 + r)),
    "percentages": lambda r, m: wm.fit(r * 1000),
    "not numbers": lambda r, m: wm.fit(["a"] * 99),
    "1-D": lambda r, m: wm.fit(r.reshape(-1, 2)),
    "lam is 0": lambda r, m: wm.fit(r, 0),
    "lam is 1.5": lambda r, m: wm.fit(r, 1.5),
    "lam is nan": lambda r, m: wm.fit(r, np.nan),
    "lam is 'best'": lambda r, m: wm.fit(r, "best"),
    "n_states is 500": lambda r, m: wm.fit(r, 0.9, 500),
    "n_index_bins is 0": lambda r, m: wm.fit(r, 0.9, 5, 0),
    "memory is 0": lambda r, m: wm.fit(r, 0.9, memory=0),
    "increasing": lambda r, m: wm.fit(r, 0.9, state_edges=[1e-3, -1e-3]),
    "edges give 3": lambda r, m: wm.fit(r, 0.9, 5, state_edges=[-1e-3, 1e-3]),
    "emission is": lambda r, m: wm.fit(r, emission="normal"),
    "positive prices": lambda r, m: wm.to_returns(TIMED - 100),
    "freq is 'often'": lambda r, m: wm.to_returns(TIMED, "often"),
    "session is": lambda r, m: wm.to_returns(TIMED, session="9 to 5"),
    "No prices fall": lambda r, m: wm.to_returns(TIMED, session="14:00-15:00"),
    "not a time zone": lambda r, m: wm.to_returns(TIMED, tz="Mars/Olympus"),
    "need prices with times": lambda r, m: wm.to_returns([1, 2, 3], freq="1min"),
    "GB of memory.*ensemble": lambda r, m: wm.simulate(m, 10**7, 10**7),
    "curves of.*keep='summary'": lambda r, m: wm.ensemble(m, 10**12, 9, ACF, keep="curves"),
    "n_paths is 0": lambda r, m: wm.simulate(m, 0, 9),
    "n_steps is 2.5": lambda r, m: wm.simulate(m, 9, 2.5),
    "seed is -1": lambda r, m: wm.simulate(m, 9, 9, seed=-1),
    "threads is 0": lambda r, m: wm.simulate(m, 9, 9, threads=0),
    "backend is 'gpu'": lambda r, m: wm.simulate(m, 9, 9, backend="gpu"),
    "start state is 5": lambda r, m: wm.simulate(m, 9, 9, start=(5, 0.0)),
    "start index is 1": lambda r, m: wm.simulate(m, 9, 9, start=(1, 1.0)),
    "on_device needs": lambda r, m: wm.simulate(m, 9, 9, backend="numba", on_device=True),
    "Expected a model": lambda r, m: wm.simulate(r, 9, 9),
    "stats must name": lambda r, m: wm.ensemble(m, 9, 9, [wm.ACF()]),
    "not a statistic": lambda r, m: wm.ensemble(m, 9, 9, {"acf": wm.ACF}),
    "axis=1": lambda r, m: wm.ensemble(m, 9, 9, {"sum": lambda paths: paths.returns.sum()}),
    "smaller max_lag": lambda r, m: wm.ensemble(m, 9, 5, ACF),
    "shorter horizons": lambda r, m: wm.ensemble(m, 9, 390, {"fpt": wm.FPT()}),
    "rho is 1": lambda r, m: wm.FPT(1),
    "horizon is 0": lambda r, m: wm.FPT(1.01, [0, 1]),
    "max_lag is 1000000": lambda r, m: wm.ACF(10**6),
    "level is 95": lambda r, m: wm.ensemble(m, 99, 99, ACF)["acf"].band(95),
    "not 5": lambda r, m: wm.ensemble(m, 99, 99, ACF)["acf"].p_value(r),
    "client is": lambda r, m: wm.ensemble(m, 9, 9, ACF, client="tcp://127.0.0.1:8786"),
    "end the name": lambda r, m: wm.write_paths(m, "paths.txt", 9, 9),
    "check the path": lambda r, m: wm.read_prices("no-such-file.csv"),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input(message, returns, model):
    with pytest.raises(wm.InputError, match=message) as caught:
        CASES[message](returns, model)
    assert "\n" not in str(caught.value) and "; " in str(caught.value)


@pytest.mark.parametrize(
    "call",
    [
        lambda prices, far, model: wm.to_returns(far(prices)),
        lambda prices, far, model: wm.to_returns(prices, exclude="2924-01-03"),
        lambda prices, far, model: wm.to_returns(prices, keep=datetime.date(2924, 1, 3)),
        lambda prices, far, model: wm.portfolio({"A": far(prices), "B": prices}, {"A": 1, "B": 2}),
        lambda prices, far, model: model.update(far(wm.to_returns(prices))),
        lambda prices, far, model: wm.backtest(far(wm.to_returns(prices)), 5),
    ],
)
def test_a_date_in_a_far_year_is_named(call):
    def far(series):
        times = series.index.as_unit("s")
        return series.set_axis(times[:-1].append(times[-1:] + pd.DateOffset(years=900)).as_unit("s"))

    prices = synthetic_prices(3)
    with pytest.raises(wm.InputError, match=r"2924-01-0\d.*mend or remove"):
        call(prices, far, wm.fit(wm.to_returns(prices[:800]), 0.9))
