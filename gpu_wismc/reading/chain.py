"""Join futures contracts that follow one another."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import pandas as pd
from msgspec.structs import replace

from ..errors import InputError, SeveralSymbols
from ..support.series_info import Event, SeriesInfo, stored_notices
from .containers.sources import held
from .options import ReadOptions, option, shown


def chained(source: Any, options: ReadOptions, read: Callable[[Any, ReadOptions], pd.Series]) -> pd.Series:
    """Each contract is used up to its last price. The contracts are the symbols, or else the files."""
    if options.symbol is not None or not options.times:
        raise InputError(
            f"{option('chain')} joins all the contracts by their times; leave out the symbol and --no-times."
        )
    sources = source if isinstance(source, list | tuple) else [source]
    contracts: dict[str, pd.Series] = {}
    sources = [held(each) if isinstance(each, str) else each for each in sources]
    try:
        whole = read(sources, options)
        if len(sources) == 1 or SeriesInfo.of(whole).symbol:
            return whole
        contracts = {str(each): read(each, options) for each in sources}
    except SeveralSymbols as several:
        contracts = {name: read(sources, dataclasses.replace(options, symbol=name)) for name in several.symbols}

    pieces: list[pd.Series] = []
    previous = ""
    for name, prices in sorted(contracts.items(), key=lambda item: item[1].index[-1]):
        later = prices[prices.index > pieces[-1].index[-1]] if pieces else prices
        if len(later) < max(2, len(prices) // 100):
            raise InputError(
                f"{shown(previous)} and {shown(name)} end at about the same time, so they do not follow one another; "
                f"keep only the contracts to chain in the file, or choose one with {option('symbol', 'NAME')}."
            )
        pieces, previous = [*pieces, later], name
    return _joined(pieces, sum(map(len, contracts.values())))


def _joined(pieces: list[pd.Series], n_rows: int) -> pd.Series:
    readings = [reading for piece in pieces if (reading := SeriesInfo.of(piece).reading)]
    series = pd.concat(pieces)
    dropped = {reason: n for reason, n in readings[-1].dropped.items() if reason != "other symbol"}
    notices = list(dict.fromkeys(notice for each in readings for notice in SeriesInfo(each).notices))
    reading = replace(
        readings[-1],
        inputs=list(dict.fromkeys(item for each in readings for item in each.inputs)),
        tables=[replace(table, symbol=None) for table in readings[-1].tables],
        rows=len(series),
        dropped=dropped | ({"before its contract's turn": n_rows - len(series)} if n_rows > len(series) else {}),
        offsets=sorted(change for each in readings for change in each.offsets or []) or None,
        skipped={},
        **stored_notices(notices),
        events=[Event(piece.index[0].as_unit("ns").value, "roll") for piece in pieces[1:]],
    )
    series.attrs = SeriesInfo(reading).as_attrs()
    return series
