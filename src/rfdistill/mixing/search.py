"""Choosing ξ by a costly score that is not a known parabola, in few evaluations."""

from collections.abc import Callable

FIRST_STEP = -0.35


def line_search(score: Callable[[float], float], trials: int) -> dict[float, float]:
    """The scores of ξ = 0 and of at most `trials` other values; lower is better.

    Going too far is much worse than staying, so it starts small and doubles only while the score falls.
    """
    scores = {0.0: score(0.0)}
    while len(scores) <= trials and (xi := _next_trial(scores)) is not None:
        scores[xi] = score(xi)
    return scores


def best_xi(scores: dict[float, float]) -> float:
    """Of equal scores, the smallest step."""
    return min(scores, key=lambda xi: (scores[xi], abs(xi)))


def _next_trial(scores: dict[float, float]) -> float | None:
    best, tried = best_xi(scores), sorted(scores)
    if best == 0:
        return next((xi for xi in (FIRST_STEP, round(FIRST_STEP / 3, 2), -FIRST_STEP) if xi not in scores), None)
    if best in (tried[0], tried[-1]):
        return 2 * best
    a, b, c = tried[tried.index(best) - 1 : tried.index(best) + 2]
    left, right = (b - a) * (scores[b] - scores[c]), (b - c) * (scores[b] - scores[a])
    if left == right:
        return None
    vertex = round(b - ((b - a) * left - (b - c) * right) / (2 * (left - right)), 2)
    # Closer than this to a known point, the difference would be noise.
    return vertex if min(abs(vertex - xi) for xi in tried) > 0.15 * abs(best) else None
