import numpy as np
import pytest
from scipy import integrate, stats

import jaxgmrf as jg


def test_scores_match_their_definitions():
    y, mean, sd = np.array([1.0, -4.0, np.nan]), np.array([0.5, 0.0, 9.0]), np.array([2.0, 1.5, 1])
    found, crps, interval = jg.scores(y, mean, sd, level=0.9), [], []
    for value, law in zip(y[:2], map(stats.norm, mean, sd), strict=False):
        below = integrate.quad(lambda x, law=law: law.cdf(x) ** 2, -40, value)[0]
        crps.append(below + integrate.quad(lambda x, law=law: law.sf(x) ** 2, value, 40)[0])
        low, high = law.interval(0.9)
        interval.append(high - low + 20 * (max(low - value, 0) + max(value - high, 0)))
    assert (found.crps, found.interval_score) == pytest.approx([np.mean(crps), np.mean(interval)])
    assert (found.mae, found.rmse, found.coverage) == pytest.approx([2.25, 8.125**0.5, 0.5])


def test_shapes_that_would_broadcast_are_refused():
    with pytest.raises(ValueError, match="one shape"):
        jg.scores(np.zeros((3, 1)), np.zeros(3), 1.0)
