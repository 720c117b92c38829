import numpy as np
import pandas as pd
import pytest

import nlmebayes as nb


def test_two_huge_crossed_factors_are_refused_before_memory_is_taken():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(20_000, size=(60_000, 2)), columns=["a", "b"]).assign(y=rng.normal(size=60_000))
    with pytest.raises(nb.DataError, match=r"one matrix.*8,192"):
        nb.fit(nb.Model("y ~ 1 + (1|a) + (1|b)"), data)
