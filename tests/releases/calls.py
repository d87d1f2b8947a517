"""Calls that programs make, in a form that every release can run. This file imports nothing else of the tests.

Run in a folder with the prices of tests/data/releases, it prints each call's outcome as JSON.
"""

import contextlib
import datetime
import io
import json
import shlex
import warnings

import numpy as np
import pandas as pd

SETUP = """
prices, daily = wm.read_prices("minutes.csv.gz"), wm.read_prices("daily.csv.gz")
returns = wm.to_returns(prices)
model, drawn = wm.fit(returns, 0.95), wm.fit(returns, 0.93, 7, 4, emission="empirical")
stats = {"acf": wm.ACF(3), "fpt": wm.FPT(1.002, [1, 9])}
def ending(series, ratio): return pd.concat([series[:-1], series[-1:] * ratio])
def steps(horizon): return wm.forecast(model, horizon, 200, seed=1).horizon
def var(model, **options): return wm.forecast(model, 5, 2000, seed=1, **options).risk["value_at_risk"]
prices[:-30].to_csv("history.csv"), prices[-31:].to_csv("today.csv"), prices[-31:-15].to_csv("noon.csv")
prices[:-180].to_csv("before_holiday.csv"), pd.concat([prices[-181:-180], prices[-30:]]).to_csv("after_holiday.csv")
ending(daily, 0.55).round(2).to_csv("crash.csv"), (prices[-31:] * 3).to_csv("other.csv")
open("no_line_break.csv", "w").write(prices[-31:-1].to_csv() + f"{prices.index[-1]},{prices.iloc[-2]:.1f}")
open("dates.txt", "w").write("date\\n2024-01-10  # a comment\\n2024-01-12 09:40\\n")
"""
PYTHON = [
    "len(prices), prices.iloc[-1], len(returns), returns.sum()",
    "wm.to_returns(prices, freq='5min', session='09:35-09:55').iloc[:3]",
    "wm.to_returns(prices, overnight=True).iloc[28:31]",
    "len(wm.to_returns(prices, exclude='dates.txt'))",
    "len(wm.to_returns(daily, freq='1w'))",
    "model.state_values, model.index_edges, model.transition_probs[0, 0]",
    "wm.fit(returns).lam",
    "wm.fit(returns.to_numpy(), 0.9, memory=5).index_edges",
    "wm.fit(returns, 0.9, 3, 2, state_edges='quantile', index_edges='quantile').state_edges",
    "wm.calibrate(returns, [0.9, 0.97], n_paths=16)['mse']",
    "model.log_likelihood(returns)",
    "wm.simulate(model, 2, 12, seed=1).states",
    "wm.simulate(drawn, 1, 6, seed=2**63, first_path=7).returns",
    "wm.simulate(model, 1, 9, seed=1, start=(1, 0.0), resample=True).prices(100.0)",
    "wm.simulate(model.baseline('markov'), 1, 12, seed=1).states",
    "wm.simulate(model, 1, '2h', seed=1).states.shape",
    "wm.simulate(model, 0, 5)",
    "wm.ensemble(model, 40, 50, stats, seed=1)['acf'].band(0.9)",
    "wm.ensemble(model, 40, 50, stats, seed=1, keep='summary')['fpt'].mean",
    "wm.ensemble(drawn, 3, 50, {'own': lambda paths: paths.returns.max(axis=1)}, seed=1)['own'].curves",
    "stats['acf'](returns), stats['fpt'](returns)",
    "var(model)",
    "var(model, drift=0, position=-1e6)",
    "var(model, levels=[0.05])",
    "var(model, levels=0.99)",
    "var(model.update(returns))",
    "wm.forecast(model, 5, 2000, seed=1, barriers=[0.999]).barriers['probability']",
    "wm.forecast(wm.fit(wm.to_returns(ending(daily, 0.55)), 0.9), 1, 200, seed=1).last_price",
    "wm.forecast(wm.fit(wm.to_returns(ending(prices, 0.9)), 0.9), 1, 200, seed=1).last_price",
    *(
        f"steps({text!r})"
        for text in ("10min", "2h", "24h", "48h", "1 hour", "1d", "2 days", "1D", "1b", "1w", "1 week")
    ),
    *(f"steps({text!r})" for text in ("1440min", "90s", "1M", "")),
    *(f"steps(datetime.timedelta({given}))" for given in ("minutes=7", "days=1", "hours=48", "weeks=1")),
    "steps(pd.Timedelta('7d')), steps(np.timedelta64(2, 'D')), steps(np.int64(5)), steps(5.0)",
    "wm.study(returns, 40, lam=0.95, sweep=False, seed=1).acf[['observed', 'mean']].iloc[:2]",
    "wm.backtest(returns, 5, levels=0.9, n_paths=500, lam=0.9, emission='state', rivals=False, seed=1).windows['loss'].iloc[:2]",  # noqa: E501
    "wm.portfolio({'A': prices, 'B': prices**2}, {'A': 2, 'B': -1}).returns.iloc[:2]",
]
STUDY, RISK = "--lam 0.95 --paths 20 --no-sweep --seed 1", "--horizon 5 --paths 2000 --seed 1"
COMMANDS = [
    "inspect minutes.csv.gz",
    "inspect missing.csv",
    "run minutes.csv.gz",
    "fit history.csv --lam 0.95 -o model.npz",
    "update model.npz today.csv -o newer.npz",
    "update model.npz today.csv -o newer.npz --strict --quiet",
    "update model.npz no_line_break.csv -o newer.npz",
    "update model.npz other.csv -o newer.npz",
    "fit before_holiday.csv --lam 0.95 -o holiday.npz",
    "update holiday.npz after_holiday.csv -o holiday.npz",
    "simulate model.npz --paths 2 --steps 5 --seed 1 -o paths.npy",
    "simulate model.npz --paths 2 --steps 5 -o paths.txt",
    f"forecast today.csv --model model.npz {RISK} -o forecast",
    "forecast noon.csv --model model.npz --horizon 1d --paths 200 -o forecast",
    "forecast minutes.csv.gz --lam 0.9 --horizon 24h --paths 200 -o forecast",
    f"forecast crash.csv --lam 0.9 {RISK} -o forecast",
    f"forecast minutes.csv.gz --lam 0.9 --level 0.05 {RISK} -o forecast",
    "fit minutes.csv.gz --lam 0.95 -o study/model.npz",
    f"run minutes.csv.gz {STUDY} -o study",
    f"run minutes.csv.gz {STUDY} --rho 1.002 -o study",
    "calibrate minutes.csv.gz --lam 0.9 --lam 0.95 --memory inf --paths 16",
]


def flat(value):
    """Its numbers, in order."""
    if isinstance(value, tuple):
        return [number for item in value for number in flat(item)]
    return np.asarray(value, float).ravel().tolist()


def exit_status(command):
    from gpu_wismc.cli import main

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        try:
            main(shlex.split(command))
        except SystemExit as end:
            return end.code


def outcomes():
    """A Python call gives its numbers, or the name of its error. A command gives its exit status."""
    import gpu_wismc as wm

    found, names = {}, {"wm": wm, "np": np, "pd": pd, "datetime": datetime}
    with warnings.catch_warnings(action="ignore"):
        exec(SETUP, names)
        for call in PYTHON:
            try:
                found[call] = flat(eval(call, names))
            except Exception as error:
                found[call] = type(error).__name__
        return found | {f"wismc {command}": exit_status(command) for command in COMMANDS}


if __name__ == "__main__":
    print(json.dumps(outcomes()))
