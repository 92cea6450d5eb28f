"""Choosing among checkpoints on the search's half of the validation images, so that training on loses no gain."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.flow.sampling import Sampling
from rfdistill.training.module import TrainingModule
from rfdistill.training.steps import BatchStream

log = logging.getLogger(__name__)

_MIN_STEPS_BETWEEN_CHECKPOINTS = 10


def is_step_back(later: Candidate, earlier: Candidate) -> bool:
    """Return whether `later` scores worse than `earlier` by more than one standard error.

    Within that, the search cannot tell, and more training is the better bet.
    """
    change = later.score - earlier.score
    return change.value > change.stderr


def select_checkpoint(checkpoints: Sequence[Candidate]) -> Candidate:
    """Return the last of a correction's `checkpoints` that is no step back from the best of them."""
    best = min(checkpoints, key=lambda candidate: candidate.score.value)
    chosen = next(candidate for candidate in reversed(checkpoints) if not is_step_back(candidate, best))
    if chosen is not checkpoints[-1]:
        log.info("  %s is kept, since training on made it worse.", chosen.name)
    return chosen


def train_and_select(
    context: SearchContext,
    name: str,
    build_module: Callable[[], TrainingModule],
    stream: BatchStream,
    passes: int,
    sampling: Sampling,
    steps: int,
    checkpoints: int,
) -> Candidate:
    """Train the network `name` for its `steps`, score evenly spaced `checkpoints`, and return the one to keep."""
    parts = min(checkpoints, steps // _MIN_STEPS_BETWEEN_CHECKPOINTS)
    snapshots = {(step := steps * part // parts): f"{name}_step_{step}" for part in range(1, parts)}
    context.train(name, build_module, stream, passes, snapshots)
    # A user's callback may have ended the training before a snapshot.
    stored = [other for other in (*snapshots.values(), name) if context.networks.has_network(other)]
    candidates = [context.score_candidate(other, context.refer_to(other), sampling) for other in stored]
    return replace(select_checkpoint(candidates), name=name)
