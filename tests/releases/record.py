"""Record what a release did, for test_releases.py: its manual's examples, its outcomes and its checkpoints.

python -m tests.releases.record COMMIT    # once, when that commit has been released
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.releases import calls

ROOT = Path(__file__).parents[2]
RELEASES = ROOT / "tests" / "data" / "releases"
STUDY, RISK = "--paths 20 --max-lag 3 --no-sweep --seed 1", "--horizon 3 --paths 200 --seed 1"
CHECKPOINTS = {
    "paper": f"run minutes.csv.gz {STUDY}",
    "clock": f"run minutes.csv.gz --clock {STUDY}",
    "weekly": f"run hours.csv.gz --clock --lam 0.9 {STUDY}",
    "compare": f"compare minutes.csv.gz --clock --overnight --resample {STUDY}",
    "forecast": f"forecast minutes.csv.gz {RISK}",
    "drawn": f"forecast daily.csv.gz --emission empirical {RISK}",
    "backtest": "backtest minutes.csv.gz --horizon 15 --paths 200 --no-rivals --seed 1",
}


def examples(source):
    """For each page, its blocks of Python and then its command lines."""
    for page in [source / "README.md", *sorted((source / "docs").glob("*.md"))]:
        text = page.read_text()
        lines = re.findall(r"^(?: {4}|\$ |)(wismc \w+[^#>\n]*)", text.replace("\\\n", " "), re.MULTILINE)
        found = {"python": re.findall(r"```python\n(.*?)```", text, re.DOTALL), "commands": list(map(str.strip, lines))}
        if any(found.values()):
            yield page.name, found


def copy_prices(folder):
    for file in RELEASES.glob("*.csv.gz"):
        shutil.copy(file, folder)


def record(commit, scratch):
    source, target = scratch / "source", RELEASES / commit
    source.mkdir(), target.mkdir(exist_ok=True), copy_prices(scratch)
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(source)}
        return subprocess.run([sys.executable, *arguments], cwd=scratch, env=environment, capture_output=True)

    outcomes = json.loads(python(calls.__file__).stdout)
    rows = ",\n".join(f" {json.dumps(call)}: {json.dumps(outcome)}" for call, outcome in outcomes.items())
    (target / "outcomes.json").write_text(f"{{\n{rows}\n}}\n")
    (target / "manual.json").write_text(json.dumps(dict(examples(source)), indent=1) + "\n")
    for name, command in CHECKPOINTS.items():
        saved, output = scratch / "checkpoints" / name, scratch / "outputs" / name
        if not python("-m", "gpu_wismc", *shlex.split(command), "--checkpoint", saved, "-o", output).returncode:
            shutil.copytree(saved, target / name, dirs_exist_ok=True)
            table = next(file for file in output.rglob("*.csv") if file.stem in RESULTS)
            shutil.copy(table, target / f"{name}.csv")


RESULTS = {"acf": "mean", "risk": "value_at_risk", "windows": "var_0.95"}
"""The table that is kept beside a checkpoint, and its column that a resumed run must repeat."""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        record(sys.argv[1], Path(folder))
