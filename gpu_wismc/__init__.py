"""GPU-parallel Monte Carlo for the weighted-indexed semi-Markov chain (WISMC) model of returns.

The names in `__all__` are the public interface; the modules behind them are not. They load on first use,
which keeps `import gpu_wismc` and `wismc --help` quick.
"""

import typing as _typing
from importlib import import_module as _import_module

from .errors import BackendError, DataWarning, EstimateWarning, InputError, WismcError, WismcWarning
from .version import __version__

if _typing.TYPE_CHECKING:
    from .engine.ensemble import ensemble
    from .engine.simulation import simulate
    from .engine.streaming import write_paths
    from .fitting.fit import calibrate, fit
    from .fitting.joint import fit_joint
    from .gridding.returns import to_returns
    from .model.joint import JointModel
    from .model.model import Model
    from .reading.prices import read_prices, read_returns
    from .results.curves import Curves
    from .results.loading import load
    from .results.result import Result
    from .risk.backtest.workflow import Backtest, backtest
    from .risk.forecast.workflow import Forecast, forecast
    from .risk.portfolio.workflow import Portfolio, portfolio
    from .stats.acf import ACF
    from .stats.custom import Custom
    from .stats.fpt import FPT
    from .stats.paths import Paths
    from .study.comparison import Comparison, compare
    from .study.workflow import Study, study

_HOMES = {
    "read_prices": "reading.prices",
    "read_returns": "reading.prices",
    "to_returns": "gridding.returns",
    "fit": "fitting.fit",
    "calibrate": "fitting.fit",
    "fit_joint": "fitting.joint",
    "JointModel": "model.joint",
    "Model": "model.model",
    "load": "results.loading",
    "simulate": "engine.simulation",
    "write_paths": "engine.streaming",
    "Paths": "stats.paths",
    "ensemble": "engine.ensemble",
    "ACF": "stats.acf",
    "FPT": "stats.fpt",
    "Custom": "stats.custom",
    "Result": "results.result",
    "Curves": "results.curves",
    "forecast": "risk.forecast.workflow",
    "Forecast": "risk.forecast.workflow",
    "study": "study.workflow",
    "Study": "study.workflow",
    "backtest": "risk.backtest.workflow",
    "Backtest": "risk.backtest.workflow",
    "portfolio": "risk.portfolio.workflow",
    "Portfolio": "risk.portfolio.workflow",
    "compare": "study.comparison",
    "Comparison": "study.comparison",
}

__all__ = [
    "ACF", "FPT", "BackendError", "Backtest", "Comparison", "Curves", "Custom", "DataWarning", "EstimateWarning",
    "Forecast", "InputError", "JointModel", "Model", "Paths", "Portfolio", "Result", "Study", "WismcError",
    "WismcWarning", "__version__", "backtest", "calibrate", "compare", "ensemble", "fit", "fit_joint", "forecast",
    "load", "portfolio", "read_prices", "read_returns", "simulate", "study", "to_returns", "write_paths",
]  # fmt: skip


if not _typing.TYPE_CHECKING:  # a type checker that saw __getattr__ would accept any misspelt name
    # Python binds a subpackage to its name on its first import only. Once that is past, `study` can be the function.
    _import_module(".study", __name__)
    del globals()["study"]

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
