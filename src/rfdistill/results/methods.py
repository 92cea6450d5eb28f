"""A compared method: the field behind one row of a table."""

from dataclasses import replace

from rfdistill.flow.fields import FieldWeights
from rfdistill.flow.sampling import Sampling
from rfdistill.results.record import StoredRecord

BEST_SAMPLER = "best_sampler"


class Method(StoredRecord):
    """A row of the table: a weighted sum of the run's networks, perhaps with a `sampling` that was chosen for it."""

    name: str
    weights: FieldWeights
    xi: float | None = None
    sampling: Sampling | None = None

    def resolve_sampling(self, asked: Sampling, free: bool) -> Sampling:
        """Its own sampler with the calls of `asked`, if the sampler is `free` or is all that the method is."""
        if self.sampling is None or asked.adaptive or not (free or self.name == BEST_SAMPLER):
            return asked
        own = replace(self.sampling, nfe=1, guidance=asked.guidance)
        return asked if asked.calls % own.calls else replace(own, nfe=asked.calls // own.calls)


def single_network_method(
    name: str, network: str | None = None, xi: float | None = None, sampling: Sampling | None = None
) -> Method:
    """The method that is one network, by default that of the same name."""
    return Method(name=name, weights={network or name: [1.0]}, xi=xi, sampling=sampling)
