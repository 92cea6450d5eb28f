"""The methods that a run compares. Each is the velocity field behind one row of a table."""

from dataclasses import replace

from rfdistill.flow.fields import FieldWeights
from rfdistill.flow.sampling import Sampling
from rfdistill.results.record import StoredRecord

BEST_SAMPLER = "best_sampler"  # the method that is the teacher with the best sampler that `improve` found
IMPROVED = "improved"  # what `improve` exports
TRAINING = "training"  # stands for the comparison of those two
ORIGINAL = "original"  # the user's weights, sampled as they sample them today
OLD_LOOP = "old_loop"  # stands for the comparison of that with the new weights under the same sampler


class Method(StoredRecord):
    """One compared method: a weighted sum of the run's networks, perhaps with a `sampling` that was chosen for it."""

    name: str
    weights: FieldWeights
    xi: float | None = None
    sampling: Sampling | None = None

    def resolve_sampling(self, requested: Sampling, is_sampler_free: bool, is_start_free: bool = False) -> Sampling:
        """Return the sampling to score this method with, at the same network calls as `requested`.

        That is the method's chosen sampler, if the user left the sampler free, or fixed this one, or the method is
        `best_sampler`. Whole steps of it must take exactly those calls. Otherwise it is `requested`.
        """
        if self.sampling and self.name == ORIGINAL:  # it keeps its own steps, whatever the others are scored at
            return self.sampling
        if self.sampling is None or requested.adaptive:
            return requested
        is_ours = is_sampler_free or self.name == BEST_SAMPLER
        start = self.sampling.start if is_start_free and is_ours else requested.start
        if self.sampling.is_folded:  # guidance is then no setting of the sampler, and takes no calls
            unfolded = self.model_copy(update={"sampling": replace(self.sampling, is_folded=False)})
            resolved = unfolded.resolve_sampling(requested, is_sampler_free, is_start_free)
            return replace(resolved, is_folded=requested.guidance == self.sampling.guidance)
        chosen = replace(self.sampling, guidance=requested.guidance, start=start)
        if chosen.solver:  # a table holds for one grid alone
            is_same_grid = chosen.calls == requested.calls and start == self.sampling.start
            if is_same_grid and (is_ours or chosen.to_record().items() >= requested.to_record().items()):
                return chosen
            return replace(requested, start=start)
        one_step = replace(chosen, nfe=1)
        if not is_ours or requested.calls % one_step.calls:
            return requested
        return replace(one_step, nfe=requested.calls // one_step.calls)


def single_network_method(
    name: str, network: str | None = None, xi: float | None = None, sampling: Sampling | None = None
) -> Method:
    """Return a method that is one network with weight 1: `network`, or by default the network called `name`."""
    return Method(name=name, weights={network or name: [1.0]}, xi=xi, sampling=sampling)
