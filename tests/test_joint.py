"""Joint paths: the mix against its definition, what must not change them, and what they keep of the data."""

import json
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpu_wismc as wm
from gpu_wismc.engine import Executor, paths_job
from gpu_wismc.engine.outputs import AsCurves
from gpu_wismc.model.joint import joint_contents
from gpu_wismc.model.updating import seen_at
from tests.conftest import SHARED_DATA, chunking, needs_real_data
from tests.markets import related_prices
from tests.test_cli import wismc

PER_DAY = 13
ENDS = {"end": lambda paths: paths.prices()[:, -1]}


def returns_of(job, paths):
    return Executor().run(job, paths, AsCurves({"all": wm.Custom(lambda each: each.returns)}, "curves"))["all"].curves


def test_the_assets_returns_are_the_factor_model_of_the_parts(joint):
    job, n_steps = paths_job(joint, 3 * PER_DAY, 7, "last", 0), 3 * PER_DAY
    found = wm.simulate(joint, 5, n_steps, seed=7, start="last").returns
    market, *residuals = (returns_of(part, range(5)) for part in job.parts)
    mixing, positions = job.joint.mixing, job.hours.positions_ahead(n_steps)
    factor = job.estimate.factor
    for path in range(5):
        # On simulated paths the factor reads the returns at its feedback scales, so the levels agree only roughly.
        levels = factor.trace(market[path], job.estimate.clock.profile.at(positions), positions).levels
        for step, kind in enumerate(positions.is_night.astype(int)):
            own = mixing.roots[kind] @ [residual[path, step] for residual in residuals]
            common = 1 - mixing.common_share + mixing.common_share * levels[step]
            expected = mixing.loadings[kind] * market[path, step] + common * own
            assert (np.abs(found[path, step] - expected) <= mixing.quanta + 0.03 * np.abs(own)).all()
    assert positions.is_night.sum() == 3 and np.abs(found).mean() > 10 * mixing.quanta.max()


def test_every_back_end_gives_the_same_paths_however_the_work_is_cut(joint, backend):
    for options in ({}, {"start": "last", "drift": "martingale"}, {"resample": 4, "volatility": 2}):
        expected = wm.simulate(joint, 37, 150, seed=3, backend="numba", **options).returns
        with chunking(backend, max_paths=16, min_paths=8, tile_steps=28):
            later = wm.simulate(joint, 30, 150, seed=3, first_path=7, backend=backend, threads=2, **options)
        assert_array_equal(later.returns, expected[7:])
    assert not np.array_equal(expected, wm.simulate(joint, 37, 150, seed=4, **options).returns)


def daily_moves(returns):
    return returns.reshape(-1, PER_DAY, returns.shape[-1]).sum(axis=1)


def test_paths_keep_the_datas_correlations_and_volatilities(joint):
    data = daily_moves(joint.returns.to_numpy()[PER_DAY - 1 :])
    simulated = daily_moves(wm.simulate(joint, 300, 100 * PER_DAY, seed=1).returns)
    # The model is fitted to half hours, so the data's own days differ by chance: 1 / sqrt(days), three times.
    tolerance = 3 / np.sqrt(len(data))
    assert_allclose(np.corrcoef(simulated.T), np.corrcoef(data.T), atol=tolerance)
    assert_allclose(simulated.std(axis=0), data.std(axis=0), rtol=tolerance)
    shuffled = np.column_stack([np.roll(own, 100 * number) for number, own in enumerate(simulated.T)])
    assert np.abs(np.corrcoef(shuffled.T) - np.corrcoef(data.T)).max() > 2 * tolerance


def test_a_pair_that_shares_little_does_not_share_its_volatility():
    one, other = (related_prices(3000, (1,), step=None, seed=seed)["A"] for seed in (1, 2))
    squares = wm.simulate(wm.fit_joint({"A": one, "B": other}), 40, 3000, seed=1).returns ** 2
    by_month = np.log(squares.reshape(-1, 20, 2).sum(axis=1))
    assert np.corrcoef(by_month.T)[0, 1] < 0.6  # a market and one residual, their difference, would give 0.9


def test_the_order_of_the_assets_and_their_prices_units_do_not_change_the_mix(joint):
    prices = related_prices(300)
    other = joint_contents(wm.fit_joint(prices[["C", "A", "B"]] * [1, 100, 0.5])).estimate.mixing
    mixing, order = joint_contents(joint).estimate.mixing, [2, 0, 1]
    assert_allclose(other.loadings, mixing.loadings[:, order], rtol=1e-6)
    assert_allclose(other.roots, mixing.roots[:, order][:, :, order], atol=1e-4)


def test_one_assets_paths_are_a_slice_of_the_joint_ones(joint):
    paths = wm.simulate(joint, 4, "2d", seed=1, start="last")
    assert paths.names == ("A", "B", "C") and paths.returns.shape == (4, 2 * PER_DAY, 3)
    assert_array_equal(paths["B"].returns, paths.returns[..., 1])
    assert_array_equal(paths["B"].times, paths.times)
    assert_allclose(paths.to_frame().iloc[0].groupby("asset").first(), related_prices(300).iloc[-1])
    assert_array_equal(paths.to_frame()["C"], paths["C"].to_frame())
    with pytest.raises(wm.InputError, match="choose one of A, B, C"):
        paths["D"]


def test_an_ensemble_sees_the_same_paths_and_resumes_from_a_checkpoint(joint, tmp_path):
    expected = wm.simulate(joint, 300, 40, seed=2).prices()[:, -1]
    first = wm.ensemble(joint, 300, 40, ENDS, seed=2, checkpoint=tmp_path)
    again = wm.ensemble(joint, 300, 40, ENDS, seed=2, checkpoint=tmp_path)
    assert_array_equal(first["end"].curves, expected)
    assert_array_equal(again["end"].curves, expected)
    assert again.n_resumed == 300
    with pytest.raises(wm.InputError, match="checkpoint"):
        wm.ensemble(joint, 300, 40, ENDS, seed=2, checkpoint=tmp_path, volatility=2)


def test_memory_does_not_grow_with_the_paths(joint):
    def peak(n_paths):
        tracemalloc.start()
        try:
            wm.ensemble(joint, n_paths, 26, ENDS, seed=1, keep="summary", threads=1, start="last")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)
    assert peak(240_000) < 1.3 * peak(60_000)


@pytest.mark.parametrize("suffix", [".npy", ".parquet", ".csv"])
def test_files_hold_the_simulated_paths(joint, suffix, tmp_path):
    file, paths = tmp_path / f"paths{suffix}", wm.simulate(joint, 9, 30, seed=1)
    wm.write_paths(joint, file, 9, 30, seed=1)
    if suffix == ".npy":
        found = np.load(file)
    else:
        table = pd.read_parquet(file) if suffix == ".parquet" else pd.read_csv(file)
        assert list(table) == ["path", "step", "A", "B", "C", "time"]
        found = table[["A", "B", "C"]].to_numpy().reshape(9, 30, 3)
    assert_allclose(found, paths.returns, rtol=1e-12 if suffix == ".csv" else 0)


def test_a_saved_model_gives_the_same_paths(joint, tmp_path):
    joint.save(tmp_path / "joint.npz")
    loaded = wm.load(tmp_path / "joint.npz")
    assert loaded.summary() == joint.summary()
    for start in ("stationary", "last", "2021-06-01"):
        assert_array_equal(*(wm.simulate(each, 5, 30, seed=1, start=start).returns for each in (loaded, joint)))


def test_updates_in_pieces_equal_one_and_move_the_volatility():
    prices = related_prices(90, levels=np.r_[np.ones(80), np.full(10, 4.0)])
    fitted = wm.fit_joint(prices.iloc[: 70 * PER_DAY])
    at_once = fitted.update(prices)
    in_pieces = fitted.update(prices.iloc[: 85 * PER_DAY - 4]).update(prices.iloc[80 * PER_DAY :])
    before, whole, pieces = (
        wm.simulate(each, 400, "1d", seed=1, start="last") for each in (fitted, at_once, in_pieces)
    )
    assert_array_equal(whole.returns, pieces.returns)
    assert whole.times[0] > prices.index[-1] and len(at_once.returns) == len(prices) - 1
    assert whole.returns.std() > 2 * before.returns.std()
    with pytest.raises(wm.InputError, match="C"):
        fitted.update(prices[["A", "B"]])


def test_the_datas_residuals_are_free_of_the_markets_volatility(joint):
    estimate, _, history, _ = joint_contents(joint)
    returns, positions = history.returns.astype(float), history.positions(estimate.parts[0].timetable)
    levels = seen_at(estimate.parts[0].restarted(), estimate.mixing.market(returns), positions).factor.levels
    residuals = estimate.mixing.residuals(returns, positions.is_night, levels)
    unscaled = estimate.mixing.residuals(returns, positions.is_night, np.ones_like(levels))
    left, whole = (np.corrcoef(np.abs(each).sum(axis=0), levels)[0, 1] for each in (residuals, unscaled))
    assert abs(left) < whole / 3


@pytest.mark.thorough
def test_a_hundred_assets_of_daily_bars():
    betas = np.random.default_rng(0).uniform(-0.5, 1.5, 100)
    prices = related_prices(520, betas, step=None).set_axis([f"S{number}" for number in range(100)], axis=1)
    returns = wm.simulate(wm.fit_joint(prices), 100, 200, seed=1).returns.reshape(-1, 100)
    assert np.abs(np.corrcoef(returns.T) - prices.pct_change().corr().to_numpy()).mean() < 1 / np.sqrt(520)


PRICES = related_prices(40)


@pytest.mark.parametrize(
    ("prices", "options", "message"),
    [
        (PRICES[["A"]], {}, "at least two assets"),
        ({f"S{number}": PRICES["A"] for number in range(101)}, {}, "at most 100"),
        (PRICES.iloc[: 5 * PER_DAY], {}, "share only"),
        (related_prices(100, step=None), {}, "share only 99 returns"),
        ({"A": PRICES["A"], "B": 2 * PRICES["A"]}, {}, "exactly alike"),
        (PRICES.assign(C=10.0), {}, "C"),
        (PRICES, {"emission": "state"}, "always draws"),
        ([PRICES["A"], PRICES["B"]], {}, "by name"),
    ],
)
@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
def test_what_cannot_be_fitted_is_refused(prices, options, message):
    with pytest.raises(wm.InputError, match=message):
        wm.fit_joint(prices, **options)


@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
def test_an_asset_that_repeats_another_moves_with_it():
    returns = wm.simulate(wm.fit_joint(PRICES.assign(D=3 * PRICES["A"])), 50, 100, seed=1).returns.reshape(-1, 4)
    assert np.corrcoef(returns.T)[0, 3] > 0.999 > 0.9 > np.corrcoef(returns.T)[0, 1]


def test_what_is_for_one_asset_says_so(joint):
    for call in (
        lambda: wm.ensemble(joint, 4, 50, {"acf": wm.ACF(5)}),
        lambda: wm.forecast(joint, 5),
        lambda: wm.simulate(joint, 4, 5, start=(0, 0.0)),
    ):
        with pytest.raises(wm.InputError, match=r"[Jj]oint"):
            call()


def test_the_commands_fit_update_and_simulate(tmp_path):
    prices, model = related_prices(45, betas=(1, 1)), tmp_path / "pair.npz"
    files = [tmp_path / f"{name}_30min.csv" for name in prices]
    for rows in (slice(40 * PER_DAY), slice(None)):
        for name, file in zip(prices, files, strict=True):
            prices[name].iloc[rows].rename("close").to_csv(file)
        arguments = ["update", model, *files] if rows.stop is None else ["fit", *files, "--joint"]
        summary = json.loads(wismc(*arguments, "-o", model, "--json").stdout)
    assert summary["last_price"] == pytest.approx(prices.iloc[-1].to_dict())
    wismc("simulate", model, "--paths", 3, "--steps", "1d", "--seed", 1, "--start", "last", "-o", tmp_path / "out.npy")
    expected = wm.fit_joint(
        {name: wm.read_prices(file)[: 40 * PER_DAY] for name, file in zip(prices, files, strict=True)}
    )
    expected = expected.update(files)
    assert_array_equal(np.load(tmp_path / "out.npy"), wm.simulate(expected, 3, "1d", seed=1, start="last").returns)


@needs_real_data
def test_twenty_real_stocks_keep_their_correlations_and_volatilities():
    prices = pd.read_csv(SHARED_DATA / "long" / "US20_daily.csv.gz", index_col=0, parse_dates=True).loc["2010":]
    joint = wm.fit_joint(prices)
    simulated = wm.simulate(joint, 40, len(prices), seed=1).returns.reshape(-1, 20)
    assert_allclose(np.corrcoef(simulated.T), joint.returns.corr(), atol=0.1)
    assert_allclose(simulated.std(axis=0), joint.returns.std(), rtol=0.15)


def warning_texts(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(each.message) for each in caught)


def test_a_start_at_which_one_asset_is_wild_is_warned_of():
    moves = 0.01 * np.random.default_rng(0).standard_normal((1500, 2)) @ [[1, 0.4], [0, 1]]
    moves[-40:, 0] *= 6
    pair = wm.fit_joint(pd.DataFrame(np.cumprod(1 + moves, axis=0), pd.bdate_range("2015", periods=1500), ["A", "B"]))
    assert wm.simulate(pair, 2000, 1, seed=1, start="last").returns[..., 1].std() > 1.5 * moves[:, 1].std()
    assert "B starts about" in warning_texts(lambda: wm.simulate(pair, 1, 1, start="last"))
    assert "starts about" not in warning_texts(lambda: wm.simulate(pair, 1, 1, start="2019-06-03"))


def test_twins_and_cash_are_warned_of(joint):
    generator = np.random.default_rng(0)
    twin = PRICES["A"] * np.exp(2e-4 * generator.standard_normal(len(PRICES)))
    assert "returns to its mean" in warning_texts(lambda: wm.fit_joint(PRICES.assign(C=twin)))
    assert "returns to its mean" not in warning_texts(lambda: wm.fit_joint(PRICES[["A", "B"]]))
    cash = wm.fit_joint(PRICES[["A"]].assign(bill=np.cumprod(1 + generator.normal(2e-5, 1e-5, len(PRICES)))))
    assert "bill moves mostly by its trend" in warning_texts(lambda: wm.simulate(cash, 1, 1))
    assert "mostly by its trend" not in warning_texts(lambda: wm.simulate(joint, 1, 1))
