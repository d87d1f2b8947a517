import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gpu_wismc.backends import philox
from gpu_wismc.backends.base import STATE_BITS, guide_table
from gpu_wismc.engine.tables import build_tables, word_thresholds
from tests import oracles
from tests.conftest import MODELS

ALL = 0xFFFFFFFF


@pytest.mark.parametrize(
    ("counter", "key", "output"),
    [
        ((0, 0, 0, 0), (0, 0), "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ((ALL,) * 4, (ALL, ALL), "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xA4093822, 0x299F31D0),
            "d16cfe09 94fdcceb 5001e420 24126ea1",
        ),
    ],
)
def test_known_answers_of_random123(counter, key, output):
    assert " ".join(f"{word:08x}" for word in philox.philox(counter, key)) == output


@given(st.integers(0, 2**64 - 1), st.integers(0, 3), st.integers(0, 2**62), st.integers(-(2**20), 4 * 10**9))
def test_addressing_against_an_independent_philox(seed, stream, path, step):
    expected = [[oracles.word(seed, stream, path + p, step + s) for p in range(2)] for s in range(6)]
    assert philox.words(seed, stream, path, 2, step, 6).tolist() == expected


@given(st.lists(st.sampled_from([0, 1e-13, 1e-9, 0.1, 1 / 3, 1.0]), min_size=1, max_size=30).filter(any))
def test_thresholds_share_out_every_word(weights):
    prob = np.array(weights) / sum(weights)
    reachable, thresholds = word_thresholds(prob)
    shares = np.zeros(prob.size)
    shares[reachable] = np.diff(thresholds.astype(np.int64), prepend=-1) / 2**32
    assert thresholds[-1] == ALL and (prob[reachable] > 0).all() and (shares[reachable] > 0).all()
    assert np.abs(shares - prob).max() <= 1.01 / 2**32


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("bits", [6, 12])
def test_the_smallest_largest_and_borderline_words_pick_valid_outcomes(models, name, bits):
    model = models[name]
    tables = build_tables(model._estimate, model._estimate.kernel)
    guide, probs = guide_table(tables, bits), model.transition_probs.reshape(-1, model.n_states)
    for cell, (first, stop) in enumerate(zip(tables.offsets, tables.offsets[1:], strict=False)):
        thresholds, outcomes = tables.thresholds[first:stop].astype(np.int64), tables.outcomes[first:stop]
        words = np.r_[0, thresholds, thresholds[:-1] + 1]
        picked = np.searchsorted(thresholds, words)
        assert words.max() == ALL and picked[0] == 0 and picked.max() == outcomes.size - 1
        assert (outcomes >> STATE_BITS >= 1).all() and (probs[cell, outcomes & 127] > 0).all()
        entry = guide[cell << bits | words >> 32 - bits]
        assert_array_equal(entry[entry >= 0], outcomes[picked][entry >= 0])
        assert (~entry[entry < 0] <= picked[entry < 0]).all()
