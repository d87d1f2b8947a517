"""GPU-parallel Monte Carlo for the weighted-indexed semi-Markov chain (WISMC) model of returns.

The names in `__all__` are the public interface; the modules behind them are not. They load on first use,
which keeps `import gpu_wismc` and `wismc --help` quick.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from .errors import BackendError, DataWarning, EstimateWarning, InputError, WismcError, WismcWarning
from .version import __version__

if _TYPE_CHECKING:
    from .analysis.backtesting import Backtest, backtest
    from .analysis.comparison import Comparison, compare
    from .analysis.fitting import calibrate, fit
    from .analysis.forecasting import forecast
    from .analysis.loading import load
    from .analysis.outlook import Forecast
    from .analysis.study import Study, study
    from .engine.ensemble import ensemble
    from .engine.simulation import simulate
    from .engine.streaming import write_paths
    from .gridding.returns import to_returns
    from .model.model import Model
    from .reading.prices import read_prices, read_returns
    from .results.curves import Curves
    from .results.result import Result
    from .stats.acf import ACF
    from .stats.custom import Custom
    from .stats.fpt import FPT
    from .stats.paths import Paths

_HOMES = {
    "read_prices": "reading.prices",
    "read_returns": "reading.prices",
    "to_returns": "gridding.returns",
    "fit": "analysis.fitting",
    "calibrate": "analysis.fitting",
    "Model": "model.model",
    "load": "analysis.loading",
    "simulate": "engine.simulation",
    "write_paths": "engine.streaming",
    "Paths": "stats.paths",
    "ensemble": "engine.ensemble",
    "ACF": "stats.acf",
    "FPT": "stats.fpt",
    "Custom": "stats.custom",
    "Result": "results.result",
    "Curves": "results.curves",
    "forecast": "analysis.forecasting",
    "Forecast": "analysis.outlook",
    "study": "analysis.study",
    "Study": "analysis.study",
    "backtest": "analysis.backtesting",
    "Backtest": "analysis.backtesting",
    "compare": "analysis.comparison",
    "Comparison": "analysis.comparison",
}

__all__ = [
    "ACF", "FPT", "BackendError", "Backtest", "Comparison", "Curves", "Custom", "DataWarning", "EstimateWarning",
    "Forecast", "InputError", "Model", "Paths", "Result", "Study", "WismcError", "WismcWarning", "__version__",
    "backtest", "calibrate", "compare", "ensemble", "fit", "forecast", "load", "read_prices", "read_returns",
    "simulate", "study", "to_returns", "write_paths",
]  # fmt: skip


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
