"""The package as it is shipped and documented."""

import doctest
import importlib
import inspect
import os
import pkgutil
import re
import subprocess
import sys
import zipfile

import pytest

import gpu_wismc as wm
from gpu_wismc.cli import main
from gpu_wismc.support.release import fingerprint
from gpu_wismc.support.synthetic import synthetic_prices
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.thorough
def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    code = "from gpu_wismc.backends.cuda import sources as s; print(s.__file__, all(map(s.source, s.KERNELS)))"
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}, "text": True}
    assert re.fullmatch(
        rf"{re.escape(str(tmp_path))}\S+ True\n", subprocess.check_output([sys.executable, "-c", code], **options)
    )
    code = "from gpu_wismc.support.release import fingerprint; print(fingerprint())"
    assert subprocess.check_output([sys.executable, "-c", code], **options).strip() == fingerprint()
    demo = ["demo", "-o", "out", "--backend", "numpy", "--lam", "0.97", "--paths", "40", "--steps", "400", "--no-sweep"]
    subprocess.run([sys.executable, "-m", "gpu_wismc", *demo], check=True, capture_output=True, **options)
    assert "These prices are synthetic" in (tmp_path / "out" / "report.html").read_text()


def public_surface():
    for name in wm.__all__:
        item = getattr(wm, name)
        yield (
            f"{name}({', '.join(inspect.signature(item).parameters)})"
            if inspect.isfunction(item) or name in ("ACF", "FPT", "Custom")
            else name
        )
        for member, value in vars(item).items() if inspect.isclass(item) else ():
            if not member.startswith("_"):
                yield f"{name}.{member}" + (
                    f"({', '.join(list(inspect.signature(value).parameters)[1:])})" if inspect.isfunction(value) else ""
                )
    for name, command in main.commands.items():
        yield f"wismc {name}({', '.join(flag for parameter in command.params for flag in parameter.opts)})"


def test_the_public_surface_is_the_promised_one():
    """Lines of public_surface.txt may gain names at their end, and the file may gain lines. None may go."""
    assert list(public_surface()) == (ROOT / "tests" / "public_surface.txt").read_text().splitlines()


def test_every_public_name_is_documented():
    manual = "\n".join(page.read_text() for page in PAGES)
    names = [line.split("(")[0].split(".")[-1] for line in public_surface()]
    assert [name for name in names if name not in manual] == []


def test_docstring_examples():
    modules = [
        importlib.import_module(item.name)
        for item in pkgutil.walk_packages(wm.__path__, "gpu_wismc.")
        if "__main__" not in item.name
    ]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
def test_links_and_python_examples_of_the_manual(page, tmp_path, monkeypatch):
    text = page.read_text()
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    assert [link for link in re.findall(r"\]\((?!http)([^)#]+)", prose) if not (page.parent / link).exists()] == []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    synthetic_prices(6).to_csv("prices.csv")
    returns = wm.to_returns(wm.read_prices("prices.csv"))
    namespace = {"wm": wm, "returns": returns, "model": wm.fit(returns, 0.95), "stats": {"acf": wm.ACF()}}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        if "# needs" not in example:
            exec(example, namespace)
