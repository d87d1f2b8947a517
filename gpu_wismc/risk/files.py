"""The files of a forecast and of a backtest. A command claims its folder by them, before any heavy import."""

from __future__ import annotations

from ..support.folders import PAGE, PICTURE, FolderKind

FORECAST = FolderKind(
    "forecast",
    rf"{PAGE}|model\.npz|(fan|risk|barriers|drawdown|holdings|contributions|diversification|correlations)\.csv|"
    r"(marginal|worst_days)\.csv|"
    rf"figures/(fan|loss_distribution|drawdown|volatility|clock|contributions|correlations){PICTURE}",
)
BACKTEST = FolderKind(
    "backtest",
    rf"{PAGE}|model\.npz|(windows|scores|rivals|holdings)\.csv|"
    rf"figures/(losses|ranks|ranks_by_time|breaches_[0-9.]+){PICTURE}",
)


def unwritten_by_forecast(is_portfolio: bool) -> list[str]:
    """Patterns for the files that such a run may leave out."""
    of_portfolio = [
        "holdings.csv",
        "*contributions.*",
        "diversification.csv",
        "*correlations.*",
        "marginal.csv",
        "worst_days.csv",
    ]
    return ["figures/clock.*"] if is_portfolio else ["figures/clock.*", *of_portfolio]


def unwritten_by_backtest(is_portfolio: bool, has_rivals: bool) -> list[str]:
    patterns = ["figures/breaches_*", "figures/ranks_by_time.*"]  # by the levels and the data
    if not has_rivals:
        patterns.append("rivals.csv")
    if not is_portfolio:
        patterns.append("holdings.csv")
    return patterns
