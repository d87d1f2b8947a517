"""The joint model of several assets, as users see it."""

from __future__ import annotations

import collections
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..notices import Notice, collected, give
from ..support import display
from ..support.files import PathLike
from . import joint_storage
from .joint_storage import JointContents
from .updating import newer_returns

if TYPE_CHECKING:
    import pandas as pd


class JointModel:
    """A model of several assets that move together, for `simulate`, `write_paths` and `ensemble`.

    It comes from `fit_joint` or `load`, and never changes.

    Examples
    --------
    >>> joint.names
    ('A', 'B')
    """

    def __init__(self, contents: JointContents) -> None:
        self._contents = contents

    @property
    def names(self) -> tuple[str, ...]:
        """The assets, in the order of the last axis of `paths.returns`."""
        return self._contents.estimate.names

    @property
    def n_returns(self) -> int:
        """The number of returns of each asset that were fitted."""
        return self._contents.notes[0].n_returns

    @property
    def returns(self) -> pd.DataFrame:
        """The aligned returns that the model has seen, to seven digits, with a column for each asset."""
        import pandas as pd

        history = self._contents.history
        return pd.DataFrame(history.returns.T.astype(np.float64), history.times, pd.Index(self.names, name="asset"))

    def update(self, prices: Any, *, exclude: Any = None, keep: Any = None) -> JointModel:
        """Move the end of the model's data on through newer prices, without refitting.

        The prices are aligned as in the fit. Those that the model has seen are skipped, and they should overlap it.

        Parameters
        ----------
        prices : mapping, pandas.DataFrame, path or list of paths
            The prices of every asset, as for `fit_joint`.
        exclude : date, time, path or a list of these
            Moves to leave out, as for `fit_joint`.
        keep : date, time, path or a list of these
            Moves that are real, although they look like a hole in the data, a split or a wrong price.

        Returns
        -------
        JointModel
            A copy, whose paths with start='last' begin after these prices.

        Raises
        ------
        InputError
            If an asset has no prices, or they cannot be used. The message names the cause and the cure.

        Examples
        --------
        >>> joint.update(pair).n_returns == joint.n_returns
        True
        """
        from ..gridding.panel.assets import asset_returns, prices_of_assets

        grid = stored_grid(self) | {"exclude": exclude, "keep": keep}
        given = prices_of_assets(prices, list(self.names))
        return updated_joint(self, asset_returns(given, grid, self._contents.sessions))

    def save(self, path: PathLike) -> None:
        """Write the model to a versioned .npz file, which holds no pickle. `load` opens it.

        Parameters
        ----------
        path : path
            The file to write. It appears whole or not at all.

        Raises
        ------
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> joint.save("joint.npz")
        """
        joint_storage.write(path, self._contents)

    def summary(self) -> str:
        """Describe the data, and each asset's volatility and its correlation with the market factor.

        Returns
        -------
        str
            Text for a terminal.

        Examples
        --------
        >>> joint.summary().splitlines()[0]
        'Joint model of 2 assets: a market factor and 2 residuals'
        """
        title, facts, table = _description(self._contents)
        return "\n".join([title, *facts, *display.aligned(table)])

    def __repr__(self) -> str:
        names = ", ".join(self.names) if len(self.names) <= 6 else f"{len(self.names)} assets"
        return f"<JointModel: {names}, {self.n_returns:,} returns>"

    def _repr_html_(self) -> str:
        title, facts, table = _description(self._contents)
        return display.card(title, *map(display.paragraph, facts), display.table(*table))


def joint_contents(model: JointModel) -> JointContents:
    return model._contents


def stored_grid(model: JointModel) -> dict[str, Any]:
    """The keywords of `to_returns` that newer prices must be given, apart from the sessions."""
    grid = joint_contents(model).notes[0].grid
    assert grid
    return {name: getattr(grid, name) for name in ("freq", "tz", "calendar", "overnight", "stamped_at")}


def updated_joint(model: JointModel, returns: dict[str, pd.Series]) -> JointModel:
    estimate, notes, history, sessions = joint_contents(model)
    found, concerned = [], collections.defaultdict[Notice, list[str]](list)
    for name, own in zip(estimate.names, notes, strict=True):
        with collected(withheld=True) as notices:
            found.append(newer_returns(estimate.parts[0], own, returns[name]))
        for notice in notices:
            concerned[notice].append(name)
    for notice, names in concerned.items():  # a gap is the same for all, and is warned of once
        give(notice if len(names) == len(notes) else notice._replace(text=f"{', '.join(names)}: {notice.text}"))
    values, shared = np.array([each.values for each in found]), found[0]
    if not values.size:
        return model
    assert shared.instants is not None
    moved = estimate.after(values, shared.session_positions, shared.timetable)
    history = history.followed_by(values, shared.instants, shared.session_positions)
    return JointModel(JointContents(moved, [each.notes for each in found], history, sessions))


class _Description(NamedTuple):
    title: str
    facts: list[str]
    table: display.TextTable


def _description(contents: JointContents) -> _Description:
    estimate, notes, history, _ = contents
    mixing, market, times = estimate.mixing, estimate.parts[0], history.times
    assert market.factor and notes[0].grid
    nights = ", overnight ones included" if notes[0].grid.overnight else ""
    facts = [
        f"Fitted to {notes[0].n_returns:,} shared returns of {notes[0].grid.freq}{nights}; its data run from "
        f"{times[0]} to {times[-1]}",
        f"The residuals' volatility takes a share of {mixing.common_share:.2f} from the market's, which is now "
        f"{market.factor.level_of(market.factor.present):.2f} times its usual level",
    ]
    is_new_day = history.positions(market.timetable).is_new_day if market.timetable else np.ones(len(history), bool)
    daily = np.add.reduceat(history.returns, np.union1d(0, np.flatnonzero(is_new_day)), axis=1, dtype=np.float64)
    correlations = np.corrcoef(mixing.market(daily), daily)[0, 1:]
    period = "a day" if market.timetable else "a bar"
    rows = [
        [name, f"{volatility:.2%}", f"{correlation:.2f}"]
        for name, volatility, correlation in zip(estimate.names, daily.std(axis=1), correlations, strict=True)
    ]
    residuals = display.counted(len(estimate.parts) - 1, "residual")
    return _Description(
        f"Joint model of {len(rows)} assets: a market factor and {residuals}",
        facts,
        display.TextTable(["asset", f"volatility over {period}", "correlation with the market factor"], rows),
    )
