"""JSON and JSON Lines: the table within whatever an interface wrapped around it."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ...errors import InputError
from .. import cells, names
from ..options import ReadOptions
from ..roles.labels import choose_symbol, matching
from ..table import NoRows, Table
from .frames import frame_table
from .guards import check_rows, check_size, unpacking

Path = tuple[str, ...]
Found = tuple[Path, pd.DataFrame]
OBJECT_BYTES = 4
"""Python's objects take about so many times the text's size, beyond what any file needs."""


def is_json(data: bytes) -> bool:
    return bool(re.match(rb'\s*(\{\s*["}]|\[\s*[\[{\]]|\[\s*("[^"\n]*"|-?[\d.eE+-]+)\s*,)', data[:4096]))


def json_table(data: bytes, options: ReadOptions) -> Table:
    check_size(OBJECT_BYTES * len(data))
    with unpacking("JSON"):
        document = _parsed(data.decode())
        found = [(path, frame) for path, frame in _tables(document, ()) if frame.size]
    if not found:
        if document in ([], {}) or (isinstance(document, dict) and [] in document.values()):
            raise NoRows
        raise InputError(f"it is JSON without a table, {data[:100].decode(errors='replace')!r}; download it again.")
    symbol, frame = _chosen(found, options)
    check_rows(len(frame))
    table = frame_table(frame, "JSON")
    table.log.chosen.symbol = symbol
    return table


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    return [json.loads(line) for line in text.split("\n") if line.strip()]


def _chosen(found: list[Found], options: ReadOptions) -> tuple[str | None, pd.DataFrame]:
    """Tables of prices before others, and of those the one of the wanted symbol."""
    priced = [(path, frame) for path, frame in found if _names_price([*path[-1:], *map(str, frame.columns)])]
    longest = max(len(frame) for _, frame in found)
    found = [each for each in priced if len(each[1]) > min(2, longest - 1)] or [
        each for each in found if len(each[1]) > min(2, longest - 1)
    ]
    if len(found) == 1:
        path, frame = found[0]
        return next(iter(matching(path, options.symbol)), None) if options.symbol else None, frame
    shared = set.intersection(*(set(path) for path, _ in found))
    titles = ["/".join(key for key in path if key not in shared) or "/".join(path) for path, _ in found]
    symbol = choose_symbol(titles, options)
    return symbol, found[titles.index(symbol)][1]


def _names_price(keys: list[str]) -> bool:
    return any(names.normal(key).removesuffix("s") in (*names.PRICES, *names.RETURN) for key in keys)


def _is_nested(value: Any) -> bool:
    return isinstance(value, list | dict)


def _tables(node: Any, path: Path) -> Iterator[Found]:
    if isinstance(node, list) and node:
        yield from _in_list(node, path)
    elif isinstance(node, dict) and node:
        yield from _in_dict(node, path)


def _in_list(items: list[Any], path: Path) -> Iterator[Found]:
    if all(isinstance(item, dict) for item in items):
        if any(isinstance(value, list) and len(value) > 4 for value in _flat(items[0]).values()) and len(items) < 500:
            for number, item in enumerate(items):  # a wrapper for each instrument, or for each page
                keys = [str(value) for key, value in _flat(item).items() if names.normal(key) in names.SYMBOL]
                yield from _tables(item, (*path, next(iter(keys), str(number + 1))))
        else:
            yield path, pd.DataFrame(list(map(_flat, items)) if any(map(_is_nested, items[0].values())) else items)
    elif all(isinstance(item, list) for item in items):
        has_header = all(isinstance(cell, str) and cells.kind(cell) == "text" for cell in items[0])
        yield path, pd.DataFrame(items[1:], columns=items[0]) if has_header else pd.DataFrame(items)
    elif not path:
        yield path, pd.DataFrame(items)


def _in_dict(node: dict[str, Any], path: Path) -> Iterator[Found]:
    values, header = list(node.values()), node.get("columns") or node.get("column_names") or node.get("fields")
    if isinstance(header, list) and not any(map(_is_nested, header)):
        rows = next((value for value in values if isinstance(value, list) and value and isinstance(value[0], list)), [])
        yield path, pd.DataFrame(rows, index=node.get("index"), columns=header)
    elif _are_row_keys(node):
        is_flat = not any(map(_is_nested, values))
        yield path, _keyed(pd.DataFrame({"price": values} if is_flat else values), list(node))
    elif all(
        isinstance(value, dict) and _are_row_keys(value) and not any(map(_is_nested, value.values()))
        for value in values
    ):
        frame = pd.DataFrame(node)
        yield path, _keyed(frame, list(frame.index))
    elif columns := _columns(node):
        yield path, pd.DataFrame(columns)
    else:
        for key, value in node.items():
            yield from _tables(value, (*path, key))


def _are_row_keys(node: dict[str, Any]) -> bool:
    """Times, or row numbers."""
    return bool(node) and all(cells.kind(key) not in ("text", "missing") for key in list(node)[:50])


def _keyed(frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    are_row_numbers = all(key.isdecimal() and len(key) < 6 for key in keys[:50])
    return frame.reset_index(drop=True) if are_row_numbers else frame.set_axis(pd.Index(keys, name="time"))


def _columns(node: dict[str, Any]) -> dict[str, list[Any]]:
    """Lists of one length, at any depth, of which some lie at the top."""

    def is_column(value: Any) -> bool:
        return isinstance(value, list) and bool(value) and not _is_nested(value[0])

    def leaves(inner: Any) -> Iterator[tuple[str, list[Any]]]:
        for key, value in inner.items() if isinstance(inner, dict) else ():
            if is_column(value):
                yield key, value
            else:
                yield from leaves(value[0] if isinstance(value, list) and len(value) == 1 else value)

    n_rows = max((len(value) for value in node.values() if is_column(value)), default=0)
    found = [(key, value) for key, value in leaves(node) if len(value) == n_rows]
    return dict(found) if len(dict(found)) == len(found) > 1 else {}


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """{'mid': {'c': 5}} gives the name 'mid c'. An outer key that says nothing is left out."""
    flat = {}
    for key, value in record.items():
        if not isinstance(value, dict):
            flat[key] = value
            continue
        for inner, cell in _flat(value).items():
            is_needed = names.normal(key) in names.PRICES or inner in flat or inner in record
            flat[f"{key} {inner}" if is_needed else inner] = cell
    return flat
