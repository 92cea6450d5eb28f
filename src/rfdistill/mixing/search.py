"""Choosing ξ in few evaluations of a costly score, such as FD, which unlike the risk is not a known parabola."""

from collections.abc import Callable

FIRST_STEP = -0.35  # the first ξ that is tried after 0


def line_search(score: Callable[[float], float], trials: int) -> dict[float, float]:
    """Search for the ξ that minimises `score`, and return the score of each ξ that was tried.

    It tries ξ = 0 and at most `trials` other values. Going too far is much worse than staying, so it starts small and
    doubles only while the score falls.
    """
    scores = {0.0: score(0.0)}
    while len(scores) <= trials and (xi := _propose_xi(scores)) is not None:
        scores[xi] = score(xi)
    return scores


def best_xi(scores: dict[float, float]) -> float:
    """Return the ξ with the lowest score. Of equal scores, the ξ nearest to 0 wins."""
    return min(scores, key=lambda xi: (scores[xi], abs(xi)))


def _propose_xi(scores: dict[float, float]) -> float | None:
    """Return the next ξ for the line search to try, or None to stop.

    While 0 is the best, it tries small steps to either side. It doubles a best ξ that lies at an end of those tried.
    Otherwise it takes the vertex of the parabola through the best ξ and its two neighbours.
    """
    best, tried = best_xi(scores), sorted(scores)
    if best == 0:
        first_steps = FIRST_STEP, round(FIRST_STEP / 3, 2), -FIRST_STEP
        return next((xi for xi in first_steps if xi not in scores), None)
    if best in (tried[0], tried[-1]):
        return 2 * best
    a, b, c = tried[tried.index(best) - 1 : tried.index(best) + 2]
    left, right = (b - a) * (scores[b] - scores[c]), (b - c) * (scores[b] - scores[a])
    if left == right:
        return None
    vertex = round(b - ((b - a) * left - (b - c) * right) / (2 * (left - right)), 2)
    # Closer than this to a known point, the difference would be noise.
    return vertex if min(abs(vertex - xi) for xi in tried) > 0.15 * abs(best) else None
