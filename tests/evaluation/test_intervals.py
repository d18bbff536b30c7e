import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

from unfolded.evaluation.intervals import Ratio, format_interval


def ratio_of(errors, totals, **options):
    ratio = Ratio()
    ratio.add(
        np.asarray(errors, float), np.broadcast_to(totals, len(errors)).astype(float), **options
    )
    return ratio


def coverage(intervals, truth):
    return np.mean([low <= truth <= high for _, low, high in intervals])


def test_error_rate_interval_covers_bursty_errors():
    random = np.random.default_rng(0)
    runs = random.binomial(256, random.beta(0.3, 9.7, (600, 400)))
    assert 0.92 < coverage([ratio_of(run, 256).rate() for run in runs], 0.03) < 0.98


def test_nmse_and_median_intervals_cover():
    random = np.random.default_rng(1)
    energy = random.exponential(1, (500, 300))
    ratios = [
        ratio_of(0.01 * e * random.exponential(1, 300), e, keep_histogram=True) for e in energy
    ]
    assert 0.91 < coverage([ratio.level() for ratio in ratios], -20) < 0.98
    assert (
        0.92
        < coverage([ratio.median() for ratio in ratios], 10 * math.log10(0.01 * math.log(2)))
        < 0.99
    )


def test_no_errors_give_the_exact_bound_on_failed_blocks():
    interval = ratio_of([0] * 100, 256).rate()
    assert interval == pytest.approx((0, 0, binomtest(0, 100).proportion_ci().high))
    assert format_interval(interval, False) == "< 0.036"


@given(st.lists(st.integers(0, 8), min_size=1, max_size=30), st.integers(0, 30))
def test_intervals_hold_their_value_and_do_not_depend_on_batching(errors, cut):
    whole, parts = ratio_of(errors, 8), ratio_of(errors[:cut], 8)
    parts.add(np.array(errors[cut:], float), np.full(len(errors[cut:]), 8.0))
    value, low, high = whole.rate()
    assert parts.rate() == whole.rate() and 0 <= low <= value <= high <= 1
    assert whole.level().low <= whole.level().value <= whole.level().high
