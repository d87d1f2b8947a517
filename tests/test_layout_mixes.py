"""Known prices come back, or a question does: never other numbers."""

import io
import re

import numpy as np
import pytest

import gpu_wismc as wm
from tests.layouts import write


def outcome(written):
    """'read', or 'asked' if it took the answers to its questions; otherwise what went wrong."""
    options = {}
    while True:
        try:
            prices = wm.read_prices(io.BytesIO(written.content), **options)
            break
        except wm.InputError as error:
            answers = (written.answers.get(flag) for flag in re.findall(r"--[a-z-]+", str(error)))
            answer = next((answer for answer in answers if answer and not answer.items() <= options.items()), None)
            if answer is None:
                return f"no cure: {error}"
            options |= answer
    is_right = np.array_equal(prices.index.tz_localize(None), written.times) and np.allclose(
        prices, written.prices, 1e-9, 0
    )
    return ("asked" if options else "read") if is_right else f"misread: {prices.attrs['reading']['tables']}"


def test_random_mixes_of_layouts():
    outcomes = {seed: outcome(write(seed)) for seed in range(120)}
    assert {seed: text for seed, text in outcomes.items() if text not in ("read", "asked")} == {}
    assert list(outcomes.values()).count("read") > 30, "asking about everything is no answer"


@pytest.mark.parametrize("seed", [1, 7, 24, 45, 70, 88, 740, 1364, 1591, 3772, 3878, 5507, 7651])
def test_mixes_that_a_longer_search_found_hard(seed):
    assert outcome(write(seed)) in ("read", "asked")


def test_other_numbers_would_be_noticed():
    written = write(0)
    written.prices = np.roll(written.prices, 1)
    assert outcome(written).startswith("misread")
