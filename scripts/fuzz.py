"""Feed damaged files to the readers and the loader, and print each distinct failure that is not an InputError.

python -m scripts.fuzz {prices,stored,mixes} SECONDS [FIRST_SEED]
"""

from __future__ import annotations

import contextlib
import io
import itertools
import json
import random
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import gpu_wismc as wm
from tests import layouts, test_layout_mixes, test_misreads, test_reading

DATA = Path(__file__).parents[1] / "tests" / "data"
TOKENS = [*test_reading.TOKENS, *"[]{}%", "null", "Total", "45425", "738900", "202301", "-", "年", "1e18", "0" * 9]
OPTIONS: dict[str, list[Any]] = {
    "symbol": ["AAA", "QQA", 1, "(blank)"],
    "price_column": [1, 2, 3, "close"],
    "time_column": [1, 2, "1,2"],
    "symbol_column": [1, 3],
    "time_format": ["ms", "excel", "matlab", "dotnet", "clock-s", "hhmm", "%H:%M", "%Y%m"],
    "file_tz": ["Europe/Rome"],
    "decimal": [","],
    "skip_bad_rows": [True],
    "skip_rows": [1, 3],
    "times": [False, None],
}
ODD_VALUES = [None, True, "x", "", -1, 0, 1, 2, 0.5, -0.5, 10**6, 10**12, 10**30, 1e300, 1e-300, [], [1], {}, "2024"]
SAMPLES = [path.read_bytes()[:6000] for kind in ("layouts", "faults") for path in sorted((DATA / kind).rglob("*.*"))]


def prices(seed: int) -> None:
    rng = random.Random(seed)
    form = test_misreads.FORMS[rng.choice(list(test_misreads.FORMS))]
    content = rng.choice([lambda: rng.choice(SAMPLES), lambda: layouts.write(seed).content, form])()
    data = content.encode() if isinstance(content, str) else content
    data = b"\n".join(data.split(b"\n")[: rng.choice([1, 2, 3, 6, 30, None, None, None])])
    for _ in range(rng.randrange(5)):
        at, token = rng.randrange(min(len(data), rng.choice([150, 10**6])) + 1), rng.choice(TOKENS).encode()
        if rng.random() < 0.2:
            data = data.replace(data[at : at + rng.randint(1, 3)] or b",", token)
        else:
            data = data[:at] + token + data[at + rng.randrange(12) :]
    options = {name: rng.choice(values) for name, values in OPTIONS.items() if rng.random() < 0.07}
    if rng.random() < 0.15:
        wm.ACF(2)(wm.read_returns(io.BytesIO(data), **options))
    else:
        series = wm.read_prices(io.BytesIO(data), **options)
        assert series.index.is_monotonic_increasing and (series > 0).all() and np.isfinite(series).all()
        assert np.isfinite(wm.to_returns(series)).all()


def _alter(node: Any, rng: random.Random) -> None:
    key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
    if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.85:
        _alter(node[key], rng)
    elif rng.random() < 0.1:
        del node[key]
    else:
        node[key] = rng.choice(ODD_VALUES)


def stored(seed: int) -> None:
    """Whatever loads must also work."""
    rng = random.Random(seed)
    members = dict(np.load(rng.choice(sorted(DATA.glob("v*/*.npz")) + sorted(DATA.glob("v[23]/*.npz")) * 2)))
    header, name = json.loads(str(members.pop("header"))), rng.choice(list(members))
    if rng.random() < 0.7 or not members[name].size:
        _alter(header, rng)
    elif rng.random() < 0.3:
        members[name] = rng.choice([np.ravel, np.transpose, lambda a: a.ravel()[:0], lambda a: a[None]])(members[name])
    else:
        with np.errstate(all="ignore"):
            value = np.array(rng.choice([-1, 0, 1, 100, 1e9, 1e18, 1e300, np.nan])).astype(members[name].dtype)
        members[name].flat[rng.randrange(members[name].size)] = value
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "file.npz"), header=np.array(json.dumps(header)), **members)
        loaded = wm.load(path)
        repr(loaded)
        loaded.save(path)
    if isinstance(loaded, wm.Result):
        for curves in loaded.values():
            curves.band(kind="pointwise")
        return
    loaded.summary(), loaded.observed, loaded.calibration
    assert np.isfinite(wm.simulate(loaded, 4, 80, seed=1).returns).all()
    wm.forecast(loaded, 20, 100, seed=1).summary()
    loaded.update(np.array([0.001, -0.001, 0.0]))


def mixes(seed: int) -> None:
    outcome = test_layout_mixes.outcome(layouts.write(seed))
    assert outcome in ("read", "asked"), outcome


def main(kind: str, seconds: str, first: str = "0") -> None:
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", RuntimeWarning)
    trial, seen = {"prices": prices, "stored": stored, "mixes": mixes}[kind], set()
    end = time.monotonic() + float(seconds)
    for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(int(first))):
        try:
            with contextlib.suppress(wm.InputError):
                trial(seed)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            place = [frames[1], *(frame for frame in frames if "gpu_wismc" in frame.filename)][-1]
            if (place.filename, place.lineno) not in seen or kind == "mixes":
                print(f"seed {seed}: {Path(place.filename).name}:{place.lineno}: {error!r:.300}", flush=True)
            seen.add((place.filename, place.lineno))
    print(f"{seed + 1 - int(first):,} trials, {len(seen)} kinds of failure")


if __name__ == "__main__":
    main(*sys.argv[1:])
