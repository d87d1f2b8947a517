"""The study as a library call, its verdict, and several side by side."""

import html
import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpu_wismc as wm
from gpu_wismc.support.folders import folder_names
from gpu_wismc.support.synthetic import synthetic_prices, synthetic_returns
from tests.test_cli import MARKUP, wismc

QUICK = {"n_paths": 40, "lam": 0.95, "sweep": False, "seed": 1}
FLAGS = ["--paths", 40, "--lam", 0.95, "--no-sweep", "--seed", 1]


@pytest.fixture(scope="module")
def study(returns):
    return wm.study(returns, 99, lam=0.95, seed=1)


def page_text(folder):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", (folder / "report.html").read_text())).split())


def test_the_library_and_the_command_write_the_same_files(tmp_path, blank_figures):
    synthetic_prices(8).to_csv(tmp_path / "prices.csv")
    wismc("run", tmp_path / "prices.csv", *FLAGS, "-o", tmp_path / "command")
    returns = wm.to_returns(wm.read_prices(tmp_path / "prices.csv"))
    study = wm.study(returns, **QUICK)
    study.save(tmp_path / "library")
    command, library = (
        {f.name: f.read_bytes() for f in (tmp_path / side).rglob("*.*")} for side in ("command", "library")
    )
    assert set(command) == set(library)
    assert {name for name in command if command[name] != library[name]} <= {
        "report.html",
        "summary.json",
        "result.npz",
        "model.npz",
        ".wismc-files.json",
    }
    assert_allclose(pd.read_csv(tmp_path / "library" / "fpt.csv", index_col=0), study.fpt)
    summary = json.loads(library["summary.json"])
    assert summary["verdict"] == json.loads(command["summary.json"])["verdict"] and summary["name"] == "prices.csv"
    assert eval(summary["command"], {"wm": wm, "returns": returns}).acf.equals(study.acf)


@pytest.mark.parametrize("kind", ["paper", "drawn"])
def test_a_given_model_is_judged_on_the_right_curve_of_the_given_data(models, kind):
    model, other = models[kind], synthetic_returns(12_000, seed=9)
    study = wm.study(other, 40, model=model, sweep=False, seed=1)
    discretized = wm.ACF()(model.state_values[model.discretize(other)])
    assert_array_equal(study.acf[["observed", "observed_raw"]].T, [discretized, wm.ACF()(other)])
    target = discretized if kind == "paper" else wm.ACF()(other)
    error = np.sqrt(np.mean((study.result["acf"].mean - target) ** 2) / np.mean(target**2))
    assert study.scores["model"].iloc[0] == error
    assert study.scores["p_value"].iloc[0] == study.result["acf"].p_value(target)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"lam": 0.9}, "not refitted"), ({"paths": 5}, "not a keyword"), ({"rho": []}, "empty"), ({"rho": "1"}, "rho is")],
)
def test_bad_keywords(returns, model, keywords, message):
    with pytest.raises(wm.InputError, match=message):
        wm.study(returns, model=model, **keywords)


def test_too_little_data_leads_the_verdict(study):
    with pytest.warns(wm.EstimateWarning) as caught:
        short = wm.study(0.01 * np.random.default_rng(0).standard_normal(251), 99, sweep=False, seed=1)
    assert any("largely chance" in str(warning.message) for warning in caught)
    assert short.verdict.grade == "inconclusive" and short.summary().startswith("There is too little data")
    assert "picked from noise" in short.summary() and "consistent" not in short.summary()
    assert study.verdict.grade != "inconclusive" and "noise" not in study.summary()


def test_the_page_leads_with_errors_and_tests_only_the_model(study, tmp_path, blank_figures):
    acf = study.scores.iloc[0]
    errors = f"up to lag 100 is {acf['model']:.2f}, against {acf['indexed_markov']:.2f} for the indexed Markov chain"
    assert study.verdict.headline.startswith("In sample") and errors in study.verdict.headline
    gains = study.nested.loc["wismc", "log_likelihood"] - study.nested["log_likelihood"]
    assert f"The index adds {gains['semi_markov']:,.0f} (p < 0.001)" in study.summary()
    assert "reject" not in study.verdict.headline
    study.save(tmp_path)
    errors = page_text(tmp_path).split("Distance from the data")[1].split("Smaller is better")[0]
    assert len(re.findall("p [=\u2264]", errors)) == len(study.scores)


def test_a_p_value_at_its_floor_is_shown_as_a_bound(returns, model, tmp_path, blank_figures):
    study = wm.study(returns, 99, model=model.baseline("markov"), seed=1)
    study.save(tmp_path)
    assert study.scores["p_value"].iloc[0] == study.scores["p_floor"].iloc[0] == 0.01
    assert "p \u2264 0.01" in page_text(tmp_path) and "p = 0.01 " not in page_text(tmp_path)


@pytest.mark.filterwarnings("ignore::gpu_wismc.DataWarning")
def test_only_warnings_that_change_the_result_stand_above_it(tmp_path, blank_figures):
    prices = synthetic_prices(8)
    prices.iloc[4 * 390 :] /= 2
    prices.iloc[100] *= 1.1
    study = wm.study(wm.to_returns(prices), **QUICK)
    study.save(tmp_path)
    text = page_text(tmp_path)
    assert text.index("bad tick") < text.index(study.verdict.headline) < text.index("likely split")
    assert study.summary().startswith("Warning: A likely bad tick") and len(study.warnings) == 2


def test_no_labels_of_an_axis_collide(study):
    for name in ("error_vs_lambda", "error_vs_memory"):
        figure = study.figures[name]
        figure.draw_without_rendering()
        low, high = figure.axes[0].get_xlim()
        shown = [label for label in figure.axes[0].get_xticklabels() if low <= label.get_position()[0] <= high]
        boxes = [label.get_window_extent() for label in shown]
        assert len(boxes) > 3 and all(left.x1 + 8 < right.x0 for left, right in itertools.pairwise(boxes))


def test_a_comparison_holds_each_study_and_survives_a_bad_series(tmp_path, blank_figures):
    hostile = f"=../{MARKUP}_#%"
    series = {"A": synthetic_returns(12_000, 1), "flat": np.zeros(500), hostile: synthetic_returns(400, 2)}
    with pytest.warns(wm.DataWarning, match="flat is left out"):
        both = wm.compare(series, **QUICK)
    assert list(both) == ["A", hostile] and "constant" in both.failures["flat"]
    assert both["A"].acf.equals(wm.study(series["A"], **QUICK).acf)
    claims = both.claims.set_index(["instrument", "claim"])
    beats = claims.loc["A", "The ACF beats semi-Markov's"]
    assert [beats["value"], beats["reference"]] == both["A"].scores.iloc[0][["model", "semi_markov"]].tolist()
    assert pd.isna(claims.loc["A", "The best lambda is 0.96 to 0.98"]["holds"])
    assert beats["holds"] and claims.loc[hostile, "holds"].isna().all()
    assert [ax.get_title("left").replace("\n", " ") for ax in both.figures["acf"].axes] == list(both)

    both.save(tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text()
    assert MARKUP not in page and hostile in html.unescape(page) and "constant" in page
    assert [(tmp_path / "out" / link).is_file() for link in re.findall('href="(.*?)"', page)] == [True, True]
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert pd.read_csv(tmp_path / "out" / "claims.csv")["instrument"].iloc[-1] == f"'{hostile}"
    assert r"\& \$\textbackslash{}frac\$\_\#\%" in (tmp_path / "out" / "claims.tex").read_text()

    wm.compare(pd.DataFrame({"B": series["A"][:3000]}), **QUICK).save(tmp_path / "out")
    assert [path.name for path in (tmp_path / "out" / "studies").iterdir()] == ["B"]
    with pytest.raises(wm.InputError, match="No instrument"), pytest.warns(wm.DataWarning):
        wm.compare({"flat": series["flat"]})


def test_the_command_takes_files_symbols_and_sessions(tmp_path, blank_figures):
    prices = {name: synthetic_prices(6, seed) for seed, name in enumerate("ABC")}
    panel = pd.concat({name: prices[name] for name in "AB"}, names=["symbol"]).swaplevel().sort_index()
    panel.to_csv(tmp_path / "panel_1min.csv")
    prices["C"].to_csv(tmp_path / "C_1min.csv")
    files = [tmp_path / "panel_1min.csv", tmp_path / "lost_1min.csv", f"{tmp_path / 'C_1min.csv'}@10:00-12:00"]
    assert "Left out: lost." in wismc("compare", *files, *FLAGS, "-o", tmp_path, status=1).stderr
    sizes = {folder.name: wm.load(folder / "model.npz").n_returns for folder in (tmp_path / "studies").iterdir()}
    assert sizes == {"A": 6 * 389, "B": 6 * 389, "C": 6 * 119}

    wismc("compare", "-", "--symbol", "B", "--symbol", "A", *FLAGS, "-o", tmp_path, input=panel.to_csv())
    assert [each["name"] for each in json.loads((tmp_path / "summary.json").read_text())["instruments"]] == ["B", "A"]
    table = pd.read_csv(tmp_path / "studies" / "B" / "acf.csv")
    assert_allclose(table["observed_raw"], wm.ACF()(wm.to_returns(prices["B"])))


def test_folder_names_are_safe_and_distinct():
    assert folder_names(["EUR/USD", "eur_usd", "..", "CON", ""]) == [
        "EUR_USD",
        "eur_usd_2",
        "instrument",
        "CON_",
        "instrument_2",
    ]


def test_notebook_cards_show_the_figures_and_escape_names(returns, model):
    study = wm.study(returns[:2000], **QUICK, name=MARKUP)
    result = wm.ensemble(model, 50, 200, {MARKUP: wm.ACF(5)}, seed=1)
    outlook = wm.forecast(model, 10, 2000, seed=1)
    cards = [
        (model, f"{model.cell_counts[2, 1]:,}", 0),
        (result, MARKUP, 1),
        (result[MARKUP], "50 paths", 1),
        (study, MARKUP, 2),
        (wm.compare({MARKUP: returns[:2000]}, **QUICK), MARKUP, 1),
        (outlook, f"{outlook.risk['value_at_risk'][0.99]:.3%}", 1),
    ]
    for item, text, n_images in cards:
        card = item._repr_html_()
        assert text in html.unescape(card) and MARKUP not in card and card.count("<img") == n_images
    assert study.figures["acf"]._repr_png_().startswith(b"\x89PNG")


def test_small_conveniences(model, tmp_path):
    paths = wm.simulate(model, 3, 20, seed=np.random.default_rng(5))
    assert paths.seed == wm.simulate(model, 1, 1, seed=np.random.default_rng(5)).seed
    assert paths.seed != wm.simulate(model, 1, 1, seed=np.random.default_rng(6)).seed
    assert_array_equal(np.asarray(paths), wm.simulate(model, 3, 20, seed=paths.seed).returns, strict=True)

    wm.write_paths(model, tmp_path / "paths.csv", 3, 20, seed=paths.seed)
    table = pd.read_csv(tmp_path / "paths.csv", engine="pyarrow")
    assert_array_equal(table.pivot(index="path", columns="step", values="return"), paths.returns)

    for kind, opening in (("markov", "Markov baseline"), ("semi-markov", "Semi-Markov baseline")):
        model.baseline(kind).save(tmp_path / "model.npz")
        summary = wm.load(tmp_path / "model.npz", wm.Model).summary()
        assert summary.startswith(opening) and "lam" not in summary and "WISMC" not in summary
    with pytest.raises(wm.InputError, match="give a result file"):
        wm.load(tmp_path / "model.npz", wm.Result)
