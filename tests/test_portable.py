"""Figures must not depend on how a machine rounds its logarithms."""

import decimal
import hashlib
import math

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpu_wismc as wm
from gpu_wismc.support import portable
from tests.conftest import ROOT

EXACT = decimal.Context(prec=80)


@pytest.mark.parametrize("scale", [1e-14, 1e-6, 1e-3, 0.1, 0.5, 3, 30])
def test_within_two_units_of_the_exact_value(scale):
    x = np.append(0, np.random.default_rng(0).standard_normal(400) * scale)
    exact = [float(EXACT.subtract(EXACT.exp(decimal.Decimal(value)), 1)) for value in x]
    np.testing.assert_array_max_ulp(portable.expm1(x), exact, 2)
    assert_array_equal(portable.expm1(x), [portable.expm1(value) for value in x])  # whatever its neighbours
    x = x[x > -1]
    exact = [float(EXACT.ln(EXACT.add(decimal.Decimal(value), 1))) for value in x]
    np.testing.assert_array_max_ulp(portable.log1p(x), exact, 2)


def figures(name):
    model = wm.load(ROOT / "tests" / "data" / "v1" / f"model_{name}.npz")
    found = wm.forecast(model, 60, 2500, seed=1)
    stats = {"acf": wm.ACF(5), "fpt": wm.FPT(1.002, [3, 40])}
    result = wm.ensemble(model.baseline("markov"), 40, 300, stats, seed=1, resample=8)
    tables = [found.fan, found.risk, found.barriers, found.drawdown, found.returns, found.drawdowns]
    tables += [curves.curves for curves in result.values()]
    return hashlib.sha256(b"".join(np.asarray(table, "<f8").tobytes(order="C") for table in tables)).hexdigest()[:16]


@pytest.mark.parametrize(("name", "pinned"), [("paper", "42412f0ed80260fa"), ("drawn", "174ddb2dd0131256")])
def test_figures_are_the_same_where_the_libraries_round_otherwise(name, pinned, monkeypatch):
    assert figures(name) == pinned
    for library in (np, math):
        for function in ("log", "log1p", "exp", "expm1"):
            real = getattr(library, function)
            monkeypatch.setattr(library, function, lambda x, real=real: np.nextafter(real(x), np.inf))
    assert figures(name) == pinned
    monkeypatch.setattr(portable, "log1p", np.log1p)
    assert figures(name) != pinned
