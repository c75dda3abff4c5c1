from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from retinobids.surface.minimum_cut import minimum_cut


@given(st.integers(0, 10_000))
def test_no_other_choice_is_cheaper(seed):
    rng = np.random.default_rng(seed)
    own, cost = rng.normal(size=7).round(2), rng.uniform(size=15).round(2)
    start = rng.integers(7, size=15)
    end = (start + rng.integers(1, 7, size=15)) % 7

    def total(truth):
        return own @ truth + cost @ (truth[start] & ~truth[end])

    least = min(total(np.array(truth)) for truth in product([False, True], repeat=7))
    assert total(minimum_cut(own, [(start, end, cost)])) == pytest.approx(least)
