import pandas as pd
import pytest

import gpu_wismc as wm
from gpu_wismc.fitting.calibration import acf_error, fpt_gap
from tests.conftest import SHARED_DATA, needs_real_data

pytestmark = pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")


@needs_real_data
def test_vendor_files_read_as_expected():
    expected = pd.read_csv(SHARED_DATA / "formats.expected.csv", keep_default_na=False)
    assert len(expected) > 0
    for row in expected.itertuples():
        prices = wm.read_prices(SHARED_DATA / "formats" / row.file, symbol=row.symbol or None)
        assert (len(prices), *prices.index[[0, -1]]) == (
            row.rows,
            pd.Timestamp(row.first_time),
            pd.Timestamp(row.last_time),
        ), row.file
        assert prices.iloc[[0, -1]].tolist() == pytest.approx([row.first_price, row.last_price], rel=1e-9), row.file


@needs_real_data
@pytest.mark.parametrize("name", ["AAPL", "GS", "JNJ"])
def test_the_model_matches_real_stocks(name):
    returns = wm.to_returns(wm.read_prices(SHARED_DATA / "long" / f"{name}_1min.csv.gz"), session="09:30-16:00")
    table = wm.calibrate(returns, [0.94, 0.95, 0.96, 0.97], n_paths=64)
    model = wm.fit(returns, table["lam"][table["best"]].item())
    stats = {"acf": wm.ACF(), "fpt": wm.FPT(), "variance": lambda paths: paths.returns.var(axis=1)}
    result = wm.ensemble(model, 128, len(returns), stats, seed=1)
    assert acf_error(result["acf"].mean, model.observed["acf"]["observed"].to_numpy()) <= 0.12
    assert fpt_gap(result["fpt"].mean, model.observed["fpt"]["observed"].to_numpy()) <= 0.04
    assert result["variance"].mean[0] == pytest.approx(returns.var(), rel=0.1)


def test_daily_index_returns_cluster_as_the_index_says():
    sp500 = pytest.importorskip("arch.data.sp500").load()
    returns = wm.to_returns(wm.read_prices(sp500))
    assert returns.tolist() == pytest.approx(sp500["Adj Close"].pct_change()[1:].tolist(), abs=1e-15)
    model = wm.fit(returns)
    observed = model.observed["acf"]["observed"].to_numpy()
    errors = [
        acf_error(wm.ensemble(m, 200, len(returns), {"acf": wm.ACF()}, seed=1)["acf"].mean, observed)
        for m in (model, model.baseline("semi-markov"))
    ]
    assert errors[0] < errors[1] / 2
