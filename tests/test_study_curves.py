"""What a study compares: the indexed Markov chain, other data, sessions without their nights, and users' statistics."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpu_wismc as wm
from gpu_wismc.fitting.calibration import LAMS
from gpu_wismc.fitting.measures import acf_error
from gpu_wismc.study.own_data import share_fitted
from gpu_wismc.support.synthetic import synthetic_returns
from tests.markets import invented_kernel, kernel_model, market
from tests.test_cli import MARKUP
from tests.test_study import QUICK, page_text

pytestmark = pytest.mark.usefixtures("blank_figures")
GIVEN = {"n_paths": 40, "sweep": False, "seed": 1}


@pytest.fixture(scope="module")
def with_nights():
    return wm.to_returns(market(150, hours=[("09:30", "10:37")])[0], overnight=True)


def test_the_indexed_markov_chain_has_its_own_best_lam(returns, tmp_path):
    study = wm.study(returns, 64, lam=0.8, sweep=False, seed=1)
    study.save(tmp_path)
    lam = json.loads((tmp_path / "summary.json").read_text())["indexed_markov_lam"]

    def mean_curve(lam):
        rival = wm.fit(returns, lam).baseline("indexed-markov")
        return wm.ensemble(rival, 64, len(returns), {"acf": wm.ACF()}, seed=1)["acf"].mean

    assert_allclose(study.acf["indexed_markov"], mean_curve(lam), atol=1e-12)
    errors = {each: acf_error(mean_curve(each), study.acf["observed"].to_numpy()) for each in LAMS[::2]}
    own = study.scores["indexed_markov"].iloc[0]
    assert own < 1.1 * min(errors.values()) and own < 0.5 * errors[0.8]
    assert f"its own best lambda, {lam:g}; the model has 0.8" in study.summary()
    labels = [text.get_text() for text in study.figures["acf"].axes[0].get_legend().get_texts()]
    assert "indexed Markov" in labels and "Markov" not in labels and "markov" in study.acf
    assert "fitted_data" not in study.acf and "fitted_data" not in study.scores
    assert_allclose(pd.read_csv(tmp_path / "nested.csv", index_col=0), study.nested)
    assert (tmp_path / "figures" / "sojourns.png").exists()


@pytest.mark.parametrize("kind", ["paper", "drawn"])
@pytest.mark.parametrize("max_lag", [None, 150])
def test_on_other_data_the_fitted_datas_curve_is_shown(kind, max_lag, tmp_path):
    times = pd.date_range("2024-01-01", periods=16_000, freq="min")
    series = pd.Series(synthetic_returns(16_000, seed=9), times)
    early, late = series[:9000], series[9000:]
    model = wm.fit(early, 0.95, 5, 5, emission="state" if kind == "paper" else "empirical")
    study = wm.study(late, model=model, max_lag=max_lag, **GIVEN)
    own, target = (
        (model.state_values[model.discretize(early)], "observed") if kind == "paper" else (early, "observed_raw")
    )
    curve = wm.ACF(max_lag or 100)(own)
    assert_allclose(study.acf["fitted_data"], curve, atol=1e-3)
    distance = acf_error(study.acf["fitted_data"].to_numpy(), study.acf[target].to_numpy())
    assert study.scores["fitted_data"].iloc[0] == pytest.approx(distance)
    assert (
        study.verdict.headline.startswith("Out of sample") and f"up to lag {max_lag or 100} " in study.verdict.headline
    )
    study.save(tmp_path)
    assert f"error {distance:.2f}" in study.verdict.details[0] and "The fitted data" in page_text(tmp_path)


@pytest.mark.parametrize("has_times", [False, True])
def test_a_given_model_knows_its_own_data(has_times):
    series = pd.Series(synthetic_returns(12_000, seed=9))
    if has_times:
        series.index = pd.date_range("2024-01-01", periods=12_000, freq="min")
    model = wm.fit(series[:6000], 0.95)

    def share(returns):
        return share_fitted(model, returns.to_numpy(), model.discretize(returns))

    assert share(series[:6000]) == share(series[1000:3000]) == share(series[:6000].round(7)) == 1
    assert share(series[6000:]) == share(-series[:6000]) == 0 and 0.4 < share(series) < 0.6
    assert share(np.log1p(series[:6000])) == 1
    own, given = wm.study(series[:6000], lam=0.95, **GIVEN), wm.study(series[:6000], model=model, **GIVEN)
    assert given.verdict == own.verdict and given.acf.equals(own.acf) and given.nested.equals(own.nested)
    assert wm.study(series, model=model, **GIVEN).verdict.headline.startswith("Partly in sample")


def test_a_kernel_is_judged_on_data():
    model = kernel_model(invented_kernel())
    study = wm.study(wm.simulate(model, 1, 20_000, seed=7).returns[0], 99, model=model, seed=1)
    assert study.verdict.headline.startswith("The model is consistent") and "fitted_data" not in study.acf
    assert "raw returns" not in study.summary() and "cell_coverage" not in study.figures
    assert (study.nested["p_value"].dropna() < 0.01).all()


def test_a_model_with_nights_is_judged_within_sessions(with_nights, tmp_path):
    study = wm.study(with_nights, clock=True, **GIVEN)
    is_night = with_nights.index.time == min(with_nights.index.time)
    assert_allclose(study.acf_within_sessions["observed_raw"], wm.ACF()(with_nights[~is_night]))
    assert_allclose(study.acf["observed_raw"], wm.ACF()(with_nights))
    error = study.scores.loc["ACF of squared returns within sessions", "model"]
    assert f"within sessions is {error:.2f}" in study.verdict.headline
    claims = wm.compare([study]).claims.set_index("claim")
    assert claims.loc["The ACF is close", "value"] == error
    study.save(tmp_path)
    assert (tmp_path / "acf_within_sessions.csv").exists()
    assert wm.study(wm.to_returns(market(20)[0]), clock=True, **GIVEN).acf_within_sessions is None


def test_a_checkpoint_without_that_curve_goes_on(with_nights, tmp_path):
    fresh = wm.study(with_nights, clock=True, **GIVEN)
    earlier = {"acf": wm.ACF(), "acf_returns": wm.ACF(transform="returns"), "fpt": wm.FPT(1.005, fresh.fpt.index)}
    wm.ensemble(fresh.model, 20, len(with_nights), earlier, seed=1, checkpoint=tmp_path)
    resumed = wm.study(with_nights, clock=True, checkpoint=tmp_path, **GIVEN)
    assert resumed.result.n_resumed == 20 and resumed.acf_within_sessions.equals(fresh.acf_within_sessions)


def test_the_nights_do_not_decide_a_calibration(with_nights):
    """Ten times as large, they would change a score that included them beyond recognition."""
    is_night = with_nights.index.time == min(with_nights.index.time)
    errors = [
        wm.calibrate(series, [0.9], clock=True, long_memory=False, criterion="acf", n_paths=32)["acf_error"][0]
        for series in (with_nights, with_nights.where(~is_night, 10 * with_nights))
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.1)


def kurtosis(paths):
    squares = paths.returns**2
    return np.mean(squares**2, axis=1) / np.mean(squares, axis=1) ** 2


def test_statistics_of_ones_own_get_bands_tests_and_figures(returns, tmp_path):
    series = returns[:5000]
    shares = wm.Custom(lambda paths: np.transpose([np.mean(paths.states == k, axis=1) for k in (1, 2)]), x=["=a", "b"])
    stats = {
        "kurtosis": kurtosis,
        MARKUP: shares,
        "sizes": wm.ACF(5, "absolute"),
        "%": lambda paths: 0 * kurtosis(paths),
    }
    study = wm.study(series, stats=stats, **QUICK)
    states = study.model.discretize(series)
    result = wm.ensemble(study.model, 40, 5000, stats, seed=1)
    for name, stat in {"kurtosis": wm.Custom(kurtosis), "sizes": stats["sizes"]}.items():
        observed = stat(study.model.state_values[states])
        assert_array_equal(study.stats[name][["observed", "observed_raw"]].T, [observed, stat(series)])
        assert_array_equal(study.stats[name][["mean", "lower", "upper"]], result[name].band())
        assert study.scores.loc[name, "p_value"] == result[name].p_value(observed)
    assert_array_equal(study.stats[MARKUP]["observed"], np.bincount(states)[1:3] / 5000)
    assert_array_equal(shares(series, states), study.stats[MARKUP]["observed"])
    assert study.acf.equals(wm.study(series, **QUICK).acf)
    assert pickle.loads(pickle.dumps(study)).scores.equals(study.scores)

    study.save(tmp_path)
    tables = sorted(tmp_path.glob("stat_*.csv"))
    assert len(tables) == 4 and all((tmp_path / "figures" / f"{file.stem}.pdf").exists() for file in tables)
    assert any("'=a" in file.read_text() for file in tables) and MARKUP not in (tmp_path / "report.html").read_text()
    command = json.loads((tmp_path / "summary.json").read_text())["command"]
    assert eval(command, {"wm": wm, "returns": series, "stats": stats}).scores.equals(study.scores)
    wm.study(series, **QUICK).save(tmp_path)
    assert not list(tmp_path.rglob("stat_*"))

    both = wm.compare({"A": series, "B": returns[5000:9000]}, stats={"kurtosis": kurtosis}, **QUICK)
    assert both["A"].stats["kurtosis"].equals(study.stats["kurtosis"]) and len(both.figures["stat_kurtosis"].axes) == 2
    both.save(tmp_path / "both")
    assert "Test of kurtosis" in page_text(tmp_path / "both")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"stats": {"acf": kurtosis}}, "its own curve named 'acf'"),
        ({"stats": {"ACF of returns": kurtosis}}, "its own curve named"),
        ({"stats": [kurtosis]}, "pass a dict"),
        ({"stats": {"all": lambda paths: paths.returns}, "n_steps": 500}, "500 points on a path and 2,000 on the data"),
    ],
)
def test_bad_statistics(returns, keywords, message):
    with pytest.raises(wm.InputError, match=message):
        wm.study(returns[:2000], **QUICK, **keywords)


def test_a_statistic_of_states_asks_for_them(returns):
    statistic = wm.Custom(lambda paths: paths.states.mean(axis=1))
    with pytest.raises(AttributeError, match=r"model\.discretize"):
        statistic(returns)
    with pytest.raises(wm.InputError, match="a state for each"):
        statistic(returns, [0, 1])


def test_a_misfit_at_one_lag_is_not_called_close():
    rng = np.random.default_rng(1)
    noise = rng.normal(size=20_001)
    series = 1e-3 * (noise[1:] + noise[:-1]) * rng.choice([-1, 1], 20_000)
    study = wm.study(series, 200, model=wm.fit(rng.permutation(series), 0.95), sweep=False, seed=1)
    assert study.scores["p_value"].iloc[0] > 0.05 and study.verdict.grade == "poor"
    assert "At lag 1, the data lie far beyond every path (ACF of squared returns)" in study.summary()


def test_a_claim_is_not_judged_on_monte_carlo_noise():
    """Of independent returns, the model is no better and no worse than its baselines."""
    series = 1e-3 * np.random.default_rng(2).standard_normal(12_000)
    claims = wm.compare({"A": series}, **QUICK).claims
    assert claims[claims["claim"].str.contains("beat")]["holds"].isna().all() and claims["holds"].notna().any()


def test_nights_on_one_side_only_are_warned_of(models):
    with pytest.warns(wm.EstimateWarning, match="The model has overnight returns and these data lack them"):
        wm.study(wm.to_returns(market(30, hours=[("09:30", "10:37")])[0]), model=models["clock"], **GIVEN)


def test_states_of_one_size_leave_nothing_to_judge(returns):
    assert "all the states are of one size" in wm.study(returns[:3000], n_states=2, **QUICK).verdict.headline
