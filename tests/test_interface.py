"""The public interface: what is promised, how it is documented, and what a type checker makes of it."""

import dataclasses
import doctest
import functools
import inspect
import io
import pickle
import re
import subprocess
import sys
import warnings

import pytest
from numpy.testing import assert_allclose

import gpu_wismc as wm
from gpu_wismc.cli import main
from gpu_wismc.support.synthetic import synthetic_prices
from tests.conftest import ROOT
from tests.markets import market, related_prices
from tests.test_cli import wismc

STATISTICS = ("ACF", "FPT", "Custom")


@functools.cache
def examples():
    """What the docstrings' examples may use. docs/python.md says so."""
    prices = synthetic_prices(6)
    returns = wm.to_returns(prices)
    model = wm.fit(returns, 0.95)
    study = wm.study(returns, 40, model=model, sweep=False, seed=1)
    pair = related_prices(30, betas=(1, 1))
    return {
        "wm": wm,
        "pair": pair,
        "joint": wm.fit_joint(pair),
        "prices": prices,
        "returns": returns,
        "model": model,
        "paths": wm.simulate(model, 10, 390, seed=1),
        "result": wm.ensemble(model, 100, 1000, {"acf": wm.ACF(20)}, seed=1),
        "study": study,
        "comparison": wm.compare({"demo": study}),
        "portfolio": wm.portfolio({"A": prices, "B": prices**0.5}, {"A": 3e6, "B": -1e6}),
        "forecast": wm.forecast(model, 30, 2000, seed=1),
        "backtest": wm.backtest(returns, 30, n_paths=2000, seed=1, rivals=False, lam=0.95),
    }


def members(kind):
    """The public ones: those of our classes, and those that an instance is given."""
    instances = [*examples().values(), examples()["result"]["acf"], wm.ACF(), wm.FPT(), wm.Custom(len)]
    owners = [base for base in kind.__mro__ if base.__module__.startswith("gpu_wismc")]
    names = {name for owner in (*owners, *(each for each in instances if type(each) is kind)) for name in vars(owner)}
    return sorted(name for name in names if not name.startswith("_"))


def public_items():
    for name in wm.__all__:
        yield name, getattr(wm, name)
        for member in members(getattr(wm, name)) if inspect.isclass(getattr(wm, name)) else ():
            item = inspect.getattr_static(getattr(wm, name), member, None)
            yield f"{name}.{member}", item.__func__ if isinstance(item, classmethod) else item


def parameters(name, item):
    """None unless users call it."""
    if inspect.isfunction(item) or name in STATISTICS:
        return [each for each in inspect.signature(item).parameters if each not in ("self", "cls")]
    return None


def public_surface():
    for name, item in public_items():
        yield name if (names := parameters(name, item)) is None else f"{name}({', '.join(names)})"
    for name, command in main.commands.items():
        yield f"wismc {name}({', '.join(flag for parameter in command.params for flag in parameter.opts)})"


def test_the_public_surface_is_the_promised_one():
    """Lines of public_surface.txt may gain names, and the file may gain lines. None may go."""
    promised = (ROOT / "tests" / "public_surface.txt").read_text().splitlines()
    assert list(public_surface()) == promised and {"Forecast.risk", "Paths.states"} < set(promised)


def undocumented(page):
    """A member must stand in the row of its own class."""
    rows = [re.findall(r"`(\w+)(?:\(\))?`", line) for line in page.splitlines() if line.startswith("| `")]
    heads = [re.findall(r"`(\w+)`", line.split("|")[1]) for line in page.splitlines() if line.startswith("| `")]
    names = (name.partition(".")[::2] for name, _ in public_items())
    return [
        (owner, member)
        for owner, member in names
        if not any(owner in head and (not member or member in row) for head, row in zip(heads, rows, strict=True))
    ]


def test_every_public_name_is_on_the_api_page():
    page = (ROOT / "docs" / "python.md").read_text()
    assert undocumented(page) == []
    assert undocumented(page.replace("`risk`, ", "")) == [("Forecast", "risk")]


def test_every_public_name_has_a_full_docstring():
    for name, item in public_items():
        owner, _, member = name.partition(".")
        if name == "__version__":
            continue
        if member and not (inspect.isfunction(item) or isinstance(item, property | functools.cached_property)):
            assert re.search(rf"^{member} : ", inspect.getdoc(getattr(wm, owner)), re.MULTILINE), name
            continue
        text = inspect.getdoc(item)
        assert text, name
        if inspect.isfunction(item) or inspect.isclass(item):
            assert "Examples\n--------\n>>> " in text and "SKIP" not in text, name
        for parameter in parameters(name, item) or ():
            assert re.search(rf"^({parameter} : .+|\*\*{parameter})\n    \S", text, re.MULTILINE), (name, parameter)
        if inspect.isfunction(item):
            assert ("Returns\n-------" in text) == (item.__annotations__["return"] != "None"), name
            assert "Raises\n------" in text or parameters(name, item) in ([], ["ax"]), name


def test_the_docstrings_examples_run(tmp_path, monkeypatch, blank_figures):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    examples()["prices"].to_csv("prices.csv")
    runner = doctest.DocTestRunner()
    for name, item in public_items():
        if inspect.isfunction(item) or inspect.isclass(item):
            runner.run(doctest.DocTestParser().get_doctest(inspect.getdoc(item), examples(), name, None, None))
    assert runner.failures == 0 and runner.tries > 50


USER_SCRIPT = """
import gpu_wismc as wm

returns = wm.to_returns(wm.read_prices("prices.csv"), overnight=True)
model = wm.fit(returns, lam="auto", emission="empirical")
wm.study(returns, 100, lam=0.97, clock=True).save("out")
wm.compare({"a": returns}, sweep=False, n_states=5).to_latex()
print(wm.forecast(returns, "1d", clock=True, drift=0).risk, wm.simulate(model, 9, "5d", start="last").states)
wm.simulat(model, 9, 9)  # slip
print(wm.simulat)  # slip
wm.fit(returns, emission="drawn")  # slip
wm.study(returns, n_state=5)  # slip
wm.backtest(returns, emission="drawn")  # slip
wm.forecast(model, backend="gpu")  # slip
wm.forecast(model).risks  # slip
wm.compare({"a": returns}, seeds=1)  # slip
wm.read_returns("returns.csv", date_order="dym")  # slip
wm.ACF(transform="squares")  # slip
"""


@pytest.mark.thorough
def test_a_type_checker_catches_a_users_slips_and_nothing_else(tmp_path):
    (tmp_path / "script.py").write_text(USER_SCRIPT)
    command = [sys.executable, "-m", "mypy", "--cache-dir", tmp_path / "cache", tmp_path / "script.py"]
    found = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    slips = {str(number) for number, line in enumerate(USER_SCRIPT.splitlines(), 1) if line.endswith("# slip")}
    assert set(re.findall(r"script\.py:(\d+): error", found)) == slips, found


def test_the_study_package_does_not_hide_the_function():
    code = "import gpu_wismc.study.workflow, gpu_wismc as wm; print(callable(wm.study))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"


@pytest.mark.parametrize("name", ["study", "comparison", "forecast", "backtest"])
def test_what_a_workflow_gives_survives_pickling(name, tmp_path, blank_figures):
    given = examples()[name]
    next(iter(given.figures.values()))
    again = pickle.loads(pickle.dumps(given))
    assert again.summary() == given.summary() and list(again.figures) == list(given.figures)
    again.save(tmp_path)
    assert (tmp_path / "report.html").exists()


def test_given_returns_a_forecast_is_the_commands(tmp_path, blank_figures):
    prices = market(30, step=10)[0]
    prices.to_csv(tmp_path / "prices.csv")
    flags = ["--horizon", "1d", "--paths", 3000, "--seed", 1, "--position", 1e6]
    wismc("forecast", tmp_path / "prices.csv", *flags, "-o", tmp_path / "command")
    returns = wm.to_returns(wm.read_prices(tmp_path / "prices.csv"), overnight=True)
    forecast = wm.forecast(returns, "1d", 3000, seed=1, position=1e6)
    forecast.save(tmp_path / "python")
    written, saved = (
        {file.relative_to(tmp_path / name): file.read_bytes() for file in (tmp_path / name).rglob("*.*")}
        for name in ("command", "python")
    )
    assert set(written) == set(saved) and all(saved[file] == written[file] for file in saved if file.suffix == ".csv")
    assert forecast.drift == 0 and any("overnight returns" in text for text in forecast.warnings)
    assert wm.forecast(forecast.model, "1d", 3000, seed=1).drift_is_fitted
    assert_allclose(dataclasses.replace(forecast, seed=2).risk, forecast.risk)
    with pytest.raises(wm.InputError, match="not refitted"):
        wm.forecast(forecast.model, lam=0.9)


def test_finished_studies_are_compared_without_simulating(monkeypatch):
    study = examples()["study"]
    other = wm.study(examples()["returns"], 50, model=study.model, sweep=False, name="other_100%")
    monkeypatch.setattr("gpu_wismc.engine.driver.Driver.run", None)
    comparison = wm.compare([study, other])
    assert list(comparison.values()) == [study, other] and "not comparable" in comparison._repr_html_()
    assert other.to_latex() == wm.compare([other]).to_latex() and r"other\_100\%" in other.to_latex()


@pytest.mark.parametrize("name", ["study", "forecast", "backtest"])
def test_figures_fit_one_column_of_a_journal(name):
    for title, figure in pickle.loads(pickle.dumps(examples()[name])).figures.items():
        figure.set_size_inches(3.4, 2.6)
        with warnings.catch_warnings(action="error", category=UserWarning):  # Matplotlib warns if the layout fails
            figure.savefig(io.BytesIO(), format="png")
        drawn, axes = figure.get_tightbbox(), figure.axes[0].get_position()
        assert drawn.x0 > -0.01 and drawn.x1 < 3.41 and drawn.y0 > -0.01 and drawn.y1 < 2.61, title
        assert axes.width > 0.55 and axes.height > 0.4, title
