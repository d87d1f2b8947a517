"""The manual's links lead somewhere, and its examples run."""

import json
import re
import shlex

import click
import pandas as pd
import pytest

import gpu_wismc as wm
from gpu_wismc.cli import main
from gpu_wismc.support.synthetic import synthetic_prices
from tests.conftest import ROOT
from tests.markets import related_prices
from tests.test_cli import wismc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
pytestmark = pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_links_lead_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()


@every_page
def test_python_examples_run(page, tmp_path, monkeypatch, blank_figures):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    synthetic_prices(6).to_csv("prices.csv")
    for name, own in zip(("GS", "V"), related_prices(330, (1, 1), start="2019-01-02").items(), strict=True):
        own[1].rename("close").to_csv(f"{name}.csv")
    prices = wm.read_prices("prices.csv")
    returns = wm.to_returns(prices)
    namespace = {"wm": wm, "prices": prices, "returns": returns, "model": wm.fit(returns, 0.95)}
    namespace["stats"] = {"acf": wm.ACF()}
    for example in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        if "# needs" not in example:
            exec(example.replace("1_000_000", "1000").replace('bars("5min', 'bars("1h'), namespace)


def parse(line):
    name, *arguments = shlex.split(line, comments=True)[1:]
    main.commands[name].make_context(name, arguments)


@every_page
def test_every_command_line_is_one_that_the_program_accepts(page):
    """A command that is only named, as in `wismc run`, has no arguments to check."""
    text = page.read_text().replace("\\\n", " ")
    lines = re.findall(r"^(?: {4}|\$ )(wismc .+)", text, re.MULTILINE)
    for line in lines + re.findall(r"`(wismc \w+ [^`-][^`]*)`", text):
        parse(line)
    with pytest.raises(click.MissingParameter):
        parse("wismc backtest prices.csv")


def outline(text):
    """Without figures and paths, which depend on the machine."""
    return re.sub(r"[\d.,]*\d|\S*report\.html|numba|cuda|\s+", "", text)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```console" in page.read_text()], ids=lambda page: page.name
)
def test_the_guides_show_what_the_commands_print(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    synthetic_prices(120).to_csv("prices.csv")
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.DOTALL)[1:]:
        exec(example, {"wm": wm, "returns": wm.to_returns(wm.read_prices("prices.csv"))})  # it makes other.csv
    for positions in re.findall(r"```csv\n(.*?)```", page.read_text(), re.DOTALL):
        (tmp_path / "book.csv").write_text(positions)
    for block in re.findall(r"```console\n(.*?)```", page.read_text(), re.DOTALL):
        for session in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, *shown = session.splitlines()
            printed = outline(wismc(*shlex.split(command)[1:]).stdout)
            assert [line for line in shown if line != "..." and outline(line) not in printed] == [], command


def test_every_key_and_column_that_is_written_is_documented(tmp_path, blank_figures):
    returns = wm.to_returns(synthetic_prices(12), freq="5min", overnight=True)
    options = {"seed": 1, "n_paths": 40, "lam": 0.9}
    study = wm.study(returns, clock=True, **options)
    outputs = study, wm.compare([study]), wm.forecast(returns, 5, position=1, **options)
    names = {*study.scores, *wm.calibrate(returns, [0.9], criterion="likelihood")}
    book = wm.portfolio({"A": synthetic_prices(12), "B": synthetic_prices(12, seed=1)}, {"A": 2, "B": -1}, "5min")
    outputs += wm.forecast(book, 5, **options), wm.backtest(book, 5, **options)
    for number, output in enumerate([*outputs, wm.backtest(returns, 5, train=0.9, **options)]):
        output.save(tmp_path / str(number))
        summary = json.loads((tmp_path / str(number) / "summary.json").read_text())
        names |= {*summary, *summary.get("model", ()), *summary.get("verdict", ()), *summary.get("acf", ())}
        names |= {column for file in (tmp_path / str(number)).glob("*.csv") for column in pd.read_csv(file)}
    documented = set(re.findall(r"`([\w.]+)`", (ROOT / "docs" / "formats.md").read_text()))
    assert {name.replace("0.99", "0.95") for name in names} - documented == {"A", "B"}
