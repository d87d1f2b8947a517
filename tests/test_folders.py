"""No command loses an input, and a folder holds one whole run."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gpu_wismc as wm
from gpu_wismc.support import folders
from gpu_wismc.support.files import atomic_file
from gpu_wismc.support.synthetic import synthetic_prices
from tests.conftest import ROOT
from tests.test_cli import wismc

pytestmark = pytest.mark.usefixtures("blank_figures")
QUICK = {
    "run": ["--lam", 0.95, "--paths", 40, "--no-sweep"],
    "compare": ["--lam", 0.95, "--paths", 40, "--no-sweep"],
    "forecast": ["--lam", 0.95, "--emission", "state", "--paths", 200, "--horizon", 5],
    "backtest": ["--lam", 0.95, "--emission", "state", "--paths", 200],
    "calibrate": ["--lam", 0.9, "--lam", 0.95, "--paths", 8],
}


@pytest.fixture(scope="module")
def prices(tmp_path_factory):
    synthetic_prices(6).to_csv(path := tmp_path_factory.mktemp("prices") / "prices.csv")
    return path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def run(command, file, folder, *more, **options):
    return wismc(command, file, *QUICK[command], *more, "-o", folder, **options)


@pytest.mark.parametrize(
    ("command", "name"),
    [("forecast", "risk.csv"), ("run", "acf.csv"), ("run", "fpt_density.csv"), ("backtest", "windows.csv"),
     ("compare", "claims.csv"), ("calibrate", "calibration.csv")],
)  # fmt: skip
def test_an_input_is_never_replaced(prices, command, name, tmp_path):
    shutil.copy(prices, tmp_path / name)
    before = contents(tmp_path)
    for spelling in (tmp_path / name, tmp_path / "*.csv"):
        assert "is the input" in run(command, spelling, tmp_path, status=1).stderr
    assert contents(tmp_path) == before


def test_nor_through_a_pipe_a_link_or_the_library(prices, tmp_path):
    own = Path(shutil.copy(prices, tmp_path / "acf.csv"))
    assert "an output would replace it" in run("run", "-", tmp_path, input=own.read_bytes(), status=1).stderr
    with pytest.raises(wm.InputError, match="is the input"):
        wm.study(wm.to_returns(wm.read_prices(own)), 40, lam=0.95, sweep=False).save(tmp_path)
    os.link(own, tmp_path / "model.npz")
    assert "also the input" in wismc("fit", own, "-o", tmp_path / "model.npz", status=1).stderr
    assert own.read_bytes() == prices.read_bytes()


def test_a_given_model_is_not_replaced(prices, tmp_path):
    wm.fit(wm.to_returns(wm.read_prices(prices))[:1500], 0.95).save(model := tmp_path / "model.npz")
    before = model.read_bytes()
    wismc("forecast", prices, "--model", model, "--paths", 200, "-o", tmp_path)
    os.link(model, tmp_path / "paths.npy")
    assert (
        "also the input"
        in wismc("simulate", model, "--paths", 1, "--steps", 1, "-o", tmp_path / "paths.npy", status=1).stderr
    )
    assert model.read_bytes() == before and (tmp_path / "risk.csv").exists()


def test_another_kind_of_run_is_refused(prices, tmp_path):
    run("run", prices, tmp_path)
    before = contents(tmp_path)
    for command in ("forecast", "backtest", "compare", "calibrate"):
        assert "holds a study" in run(command, prices, tmp_path, status=1).stderr
    assert contents(tmp_path) == before


@pytest.mark.parametrize("locked", ["fan.csv", "risk.csv", "report.html", "fan.png"])
def test_a_locked_output_leaves_the_old_run_whole(prices, locked, tmp_path, monkeypatch):
    def replace(source, target, real=os.replace):
        if Path(target).name == locked and ".partial" not in str(target):
            raise PermissionError(errno.EACCES, "Access is denied")
        real(source, target)

    run("forecast", prices, tmp_path, "--seed", 1)
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace)
        message = run("forecast", prices, tmp_path, "--seed", 2, status=1).stderr.splitlines()[-1]
    assert locked in message and "Excel" in message and "space" not in message
    assert contents(tmp_path) == before
    run("forecast", prices, tmp_path, "--seed", 2)
    assert contents(tmp_path) != before and contents(tmp_path).keys() == before.keys()


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a limit on the size of files")
def test_a_disk_that_fills_during_the_figures_is_one_line(prices, tmp_path):
    run("calibrate", prices, tmp_path)
    before = contents(tmp_path)
    arguments = ["calibrate", prices, *QUICK["calibrate"], "--threads", 1]
    command = [
        "sh",
        "-c",
        'ulimit -f 8; exec "$@"',
        "sh",
        sys.executable,
        "-m",
        "gpu_wismc",
        *arguments,
        "-o",
        tmp_path,
    ]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 1 and "Traceback" not in done.stderr and "free some space" in done.stderr
    assert contents(tmp_path) == before


@pytest.mark.parametrize("has_record", [True, False], ids=["this release's folder", "an earlier one's"])
def test_only_what_we_wrote_is_removed(prices, tmp_path, has_record):
    own = {tmp_path / name: b"mine,too\n" for name in ("memory.csv", "calibration.csv", "notes.txt")}
    for file, content in own.items():
        file.write_bytes(content)
    run("run", prices, tmp_path, "--rho", 1.02)
    if not has_record:
        (tmp_path / ".wismc-files.json").unlink()
        summary = tmp_path / "summary.json"
        summary.write_text(summary.read_text().replace("warning_codes", "unknown then"))
    run("run", prices, tmp_path, "--rho", 1.01)
    assert own.items() <= contents(tmp_path).items()
    assert [file.name for file in tmp_path.glob("figures/fpt_1*.png")] == ["fpt_1.01.png"]


@pytest.mark.parametrize("name", ["risk.csv", "report.html", "model.npz"])
def test_a_file_of_the_users_is_not_replaced_and_an_edited_output_is_kept(prices, tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert "was not written by a run" in run("forecast", prices, tmp_path, status=1).stderr
    assert contents(tmp_path) == {tmp_path / name: b"mine"}
    (tmp_path / name).unlink()
    run("forecast", prices, tmp_path)
    (tmp_path / name).write_text("edited")
    assert "was changed after" in run("forecast", prices, tmp_path).stderr
    assert [file.read_text() for file in tmp_path.glob("*.edited-1.*")] == ["edited"]


def test_an_edited_output_that_is_not_written_again_does_not_pass_for_the_new_runs(prices, tmp_path):
    run("forecast", prices, tmp_path)
    (tmp_path / "report.html").write_text("edited")
    assert "was changed after" in run("forecast", prices, tmp_path, "--no-report").stderr
    assert {file.name: file.read_text() for file in tmp_path.glob("*.html")} == {"report.edited-1.html": "edited"}
    assert "was changed after" not in run("forecast", prices, tmp_path).stderr


def test_a_second_writer_is_refused_and_a_killed_one_is_cleared_away(prices, tmp_path):
    code = """
import sys
from gpu_wismc.support import files, folders
kind = folders.FolderKind("forecast", "")
with folders.staged_folder(sys.argv[1], kind), files.atomic_file(sys.argv[1] + "/paths.npy"):
    print(flush=True), input()
"""
    (tmp_path / ".mine.partial").touch()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], cwd=ROOT, **pipes) as other:
        other.stdout.readline()
        assert "Another run is writing" in run("forecast", prices, tmp_path, status=1).stderr
        with atomic_file(tmp_path / "beside"):
            pass
        assert len(list(tmp_path.glob(".*.partial"))) == 3
        other.kill()
    run("forecast", prices, tmp_path)
    assert {file.name for file in tmp_path.glob(".*")} == {".mine.partial", ".wismc-files.json"}


@pytest.mark.skipif(sys.platform == "win32", reason="it stands in for a POSIX file system")
def test_without_locks_only_the_scratch_files_of_the_dead_and_the_old_are_removed(prices, tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", lambda *_: None)
    recent, old = (tmp_path / f".00000000_1_{digit * 12}.partial" for digit in "ab")  # of another node
    recent.touch(), old.touch(), os.utime(old, (0, 0))
    with atomic_file(tmp_path / "first") as file:
        run("forecast", prices, tmp_path)
        file.write(b"whole")
    assert (tmp_path / "first").read_bytes() == b"whole" and list(tmp_path.glob(".*.partial")) == [recent]


@pytest.mark.parametrize(
    ("command", "name"),
    [("run", "result.npz"), ("run", "figures/acf.png"), ("compare", "studies/prices/acf.csv"), ("forecast", "fan.csv"),
     ("backtest", "model.npz"), ("backtest", "rivals.csv"), ("calibrate", "figures/error_vs_lambda.pdf")],
)  # fmt: skip
@pytest.mark.parametrize("make", [Path.touch, Path.mkdir])
def test_an_output_is_refused_before_any_work(prices, tmp_path, command, name, make):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    make(tmp_path / name)
    (line,) = run(command, prices, tmp_path, status=1).stderr.splitlines()
    assert "was not written by a run" in line


def test_a_fitted_model_in_the_folder_is_refused_early_unless_the_run_would_write_the_same(prices, tmp_path):
    for options, first_work in [(["--lam", 0.9], "Read"), (["--lam", 0.95, "--freq", "2min"], "Simulating")]:
        wismc("fit", prices, *options, "-o", tmp_path / "model.npz")
        assert first_work not in run("run", prices, tmp_path, status=1).stderr
    wismc("fit", prices, "--lam", 0.95, "-o", tmp_path / "model.npz")
    run("run", prices, tmp_path)


@pytest.mark.parametrize("option", ["--exclude", "--keep"])
def test_a_file_that_an_option_names_is_an_input_too(prices, tmp_path, option):
    (dates := tmp_path / "dates.csv").write_text("2024-01-03\n")
    assert "is also the input" in wismc("fit", prices, option, dates, "-o", dates, status=1).stderr
    assert dates.read_text() == "2024-01-03\n"


@pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX permissions")
def test_a_private_output_stays_private(prices, tmp_path):
    model, table = tmp_path / "model.npz", tmp_path / "out" / "risk.csv"
    wismc("fit", prices, "--lam", 0.9, "-o", model), run("forecast", prices, table.parent)
    model.chmod(0o600), table.chmod(0o640)
    wismc("update", model, prices, "-o", model), run("forecast", prices, table.parent)
    assert [file.stat().st_mode & 0o777 for file in (model, table)] == [0o600, 0o640]


@pytest.mark.parametrize("damage", [lambda file: file.write_text("{"), lambda file: file.write_text("{}"), Path.unlink])
def test_a_damaged_record_loses_no_edit_and_is_mended(prices, tmp_path, damage):
    run("forecast", prices, tmp_path)
    (tmp_path / "risk.csv").write_text((tmp_path / "risk.csv").read_text() + "my note")
    damage(tmp_path / ".wismc-files.json")
    assert run("forecast", prices, tmp_path).stderr.count("may hold your edits") == 1
    assert (tmp_path / "risk.edited-1.csv").read_text().endswith("my note")
    assert "edit" not in run("forecast", prices, tmp_path).stderr.replace(str(tmp_path), "")


@pytest.mark.parametrize("n_moved", [1, 3, 6])
def test_a_run_that_dies_among_its_moves_does_not_stop_the_next(prices, tmp_path, monkeypatch, n_moved):
    def swap(changes, scratch, real=folders._swap):
        real(dict(list(changes.items())[:n_moved]), scratch)
        raise KeyboardInterrupt

    for _ in ("an empty folder", "a full one"):
        with monkeypatch.context() as patch:
            patch.setattr(folders, "_swap", swap)
            run("forecast", prices, tmp_path, status=130)
        assert "was changed" not in run("forecast", prices, tmp_path).stderr
