"""What shortens the wait must change no result, and what remains of it must be shown."""

import functools
import io
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

import gpu_wismc as wm
from gpu_wismc.fitting import calibration, search
from gpu_wismc.fitting.candidates import Candidate, SimulationScore
from gpu_wismc.report import canvas, drawing, fonts, layout
from gpu_wismc.report.figure_pool import FigurePool
from gpu_wismc.report.panels import Panel
from gpu_wismc.support.synthetic import synthetic_prices, synthetic_returns
from tests.test_cli import wismc


def configure(ax, **settings):
    ax.set(**settings)


def panel(**settings):
    return Panel("name", "title", "caption", functools.partial(configure, **settings))


def test_a_painter_draws_what_this_process_would(monkeypatch):
    panels = [panel(xlabel="lag"), panel(yscale="log", ylabel=r"$\lambda$")]
    expected = [drawing.render(each.draw) for each in panels]
    with FigurePool(1) as pool:
        with monkeypatch.context() as patch:
            patch.setattr(drawing, "_saved", None)
            assert [collect() for collect in map(pool.order, panels)] == expected
        with pytest.raises(ValueError, match="no such scale"):
            pool.order(panel(xscale="no such scale"))()
        assert pool.order(panels[0])() == expected[0]  # that drawing process has gone
    assert all(process.poll() is not None for process in pool.processes)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_pared_font_draws_as_the_whole_one(monkeypatch):
    def pixels():
        picture = drawing.render(panel(xlabel="AVATAR to 1.005, fitted", ylabel="\u0416 is not in it").draw)
        return Image.open(io.BytesIO(picture.png)).tobytes()

    pared = pixels()
    assert fonts.pared_fonts()
    monkeypatch.setattr(drawing, "pared_fonts", dict)
    assert pixels() == pared


def test_without_a_cache_folder_the_whole_font_serves(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("WISMC_CACHE_DIR", str(tmp_path / "file"))
    assert fonts.pared_fonts.__wrapped__() == {}


@pytest.mark.parametrize("damage", [lambda data: data[:900], lambda data: data[:-99] + bytes(99), lambda data: b""])
def test_a_damaged_font_is_made_again(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("WISMC_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("matplotlib.font_manager.fontManager.ttflist", [])
    fonts.pared_fonts.__wrapped__()
    whole = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for file, data in whole.items():
        file.write_bytes(damage(data))
    assert fonts.pared_fonts.__wrapped__() and len(whole) == 2
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == whole


def test_a_race_chooses_as_the_full_comparison_does():
    returns = synthetic_returns(150_000, seed=1)
    raced = wm.fit(returns).calibration
    full = wm.calibrate(returns)
    assert raced["best"].tolist() == full["best"].tolist()
    assert raced["n_paths"].sum() < 0.7 * full["n_paths"].sum()
    finished = raced["n_paths"] == full["n_paths"]
    assert raced[finished].equals(full[finished]) and not raced["mse"].equals(full["mse"])


def test_candidates_side_by_side_score_as_one_at_a_time(returns):
    one, several = (wm.calibrate(returns, [0.9, 0.95, 1], [5, None], n_paths=20, threads=n) for n in (1, 4))
    assert one.equals(several)


class Surface:
    """Stands in for a scorer, with a score for each candidate."""

    drawn = True

    def __init__(self, score):
        self.score, self.scored = score, set()

    def compare(self, candidates, seed, effort=1, n_rounds=1):
        self.scored |= set(candidates)
        return [SimulationScore(each, 8, 0, 0, 0, 0, score=self.score(each), score_error=0.001) for each in candidates]


@pytest.mark.filterwarnings("ignore::gpu_wismc.EstimateWarning")
@pytest.mark.parametrize("best_size", search.SIZES[::2])
def test_screening_finds_the_best_wherever_it_lies(best_size):
    lams = calibration.LAMS
    candidates = [Candidate(*size, lam, None) for size in search.SIZES for lam in lams]
    for best_lam in lams:

        def score(each, best_lam=best_lam):
            distance = lams.index(each.lam) - lams.index(best_lam)
            return 0.2 + 0.01 * distance**2 + 0.05 * abs(search.SIZES.index(each[:2]) - search.SIZES.index(best_size))

        surface = Surface(score)
        chosen, table = search.choose_by_simulation(surface, candidates)
        assert chosen == Candidate(*best_size, best_lam, None) and len(table["best"]) == len(surface.scored) < 50
        assert {each.lam for each in surface.scored if each[:2] == best_size} == set(lams)


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
@pytest.mark.thorough
def test_a_terminal_is_told_of_a_compile_only_the_first_time(tmp_path):
    import pty

    synthetic_prices(60).to_csv(tmp_path / "prices.csv")

    def shown():
        terminal, inside = pty.openpty()
        command = [sys.executable, "-m", "gpu_wismc", "fit", "prices.csv", "-o", "model.npz", "--backend", "numba"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "TQDM_NCOLS": "120", "TQDM_NROWS": "24"}
        child = subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.DEVNULL, stderr=inside)
        os.close(inside)
        chunks = []
        try:
            while chunk := os.read(terminal, 4096):
                chunks.append(chunk)
        except OSError:  # Linux's way to say that the other end has closed
            pass
        os.close(terminal)
        assert child.wait() == 0
        return b"".join(chunks).decode()

    first, second = shown(), shown()
    assert re.search(r"(?s)Reading.*Fitting.*calibrating: +0%[^\r]*compiling advance lockstep, once", first)
    assert "Fitting" in second and "compiling" not in second


@pytest.mark.parametrize("command", ["run", "compare", "forecast", "backtest"])
def test_no_report_writes_the_same_tables_and_leaves_no_stale_page(command, tmp_path, blank_figures):
    synthetic_prices(14).to_csv(tmp_path / "prices.csv")
    own = ["--paths", 40, "--no-sweep"] if command in ("run", "compare") else ["--paths", 1000, "--horizon", 30]
    own += ["--no-rivals"] if command == "backtest" else []
    flags, folder = [command, tmp_path / "prices.csv", *own, "--lam", 0.95, "--seed", 1, "-o"], tmp_path / "out"

    def tables():
        return {file: file.read_bytes() for file in folder.rglob("*.csv")}

    wismc(*flags, folder)
    before = tables()
    assert before and list(folder.rglob("*.png")) and (folder / "report.html").exists()
    assert "The tables are in" in wismc(*flags, folder, "--no-report").stdout
    assert tables() == before and (folder / "summary.json").exists()
    assert not [file for pattern in ("*.html", "*.png", "*.pdf") for file in folder.rglob(pattern)]
    (folder / "report.html").write_text("a user's own")
    wismc(*flags, folder, "--no-report")
    assert (folder / "report.html").read_text() == "a user's own"


def test_a_scheduled_forecast_loads_neither_plotting_nor_numbas_compiler(models, tmp_path):
    models["clock"].save(tmp_path / "model.npz")
    flags = [
        "forecast",
        "--model",
        tmp_path / "model.npz",
        "--horizon",
        30,
        "--paths",
        2000,
        "--no-report",
        "-o",
        tmp_path / "out",
    ]
    wismc(*flags, "--backend", "numba")  # which fills Numba's cache
    command = [sys.executable, "-X", "importtime", "-m", "gpu_wismc", *map(str, flags), "--backend", "numba"]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "pandas" in imported and not re.search("matplotlib|jinja2|numba.np.arraymath", imported)


@pytest.mark.parametrize(
    "labels",
    [
        {"xlabel": "lag", "ylabel": "two\nlines", "yscale": "log", "ylim": (1e-9, 1e3)},
        {"xlabel": "step", "ylabel": "price", "ylim": (123_456.001, 123_456.009), "xlim": (0, 1_000_000)},
    ],
)
def test_one_pass_lays_a_figure_out_as_matplotlib_does(labels):
    figures = [canvas.new_figure(panel(**labels).draw) for _ in range(2)]
    for figure in figures:
        FigureCanvasAgg(figure)
    layout.lay_out(figures[0])
    for figure in figures:
        figure.draw_without_rendering()
    ours, theirs = (
        [part.get_window_extent().extents for part in (ax, ax.xaxis.label, ax.yaxis.label)]
        for figure in figures
        for ax in figure.axes
    )
    np.testing.assert_allclose(ours, theirs, atol=3)  # pixels
