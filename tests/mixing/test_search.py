"""The line search finds a good ξ in few trials."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfdistill.mixing.search import best_xi, line_search


@given(st.floats(-2, -0.15))
def test_line_search_gets_near_a_parabolas_minimum_without_going_far_past_it(optimum):
    scores = line_search(lambda xi: (xi - optimum) ** 2, trials=5)
    assert best_xi(scores) == pytest.approx(optimum, rel=0.2)
    assert len(scores) <= 6
    assert min(scores) >= min(3 * optimum, -0.7)


@pytest.mark.parametrize("score", [abs, lambda xi: 1.0])
def test_line_search_stays_at_zero_when_nothing_helps(score):
    assert best_xi(line_search(score, trials=6)) == 0


def test_line_search_finds_a_positive_optimum():
    assert best_xi(line_search(lambda xi: (xi - 0.4) ** 2, trials=5)) == pytest.approx(0.4, abs=0.06)
