"""FD estimates as the run directory stores them, so that a restart replays the search without sampling."""

from collections.abc import Mapping, Sequence

import torch

from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.results.record import StoredRecord


class StoredEstimates(StoredRecord):
    """The FD of one set of samples in a first feature extractor's features, with those of further ones in `others`.

    `psi` and `reference_psi` are the influence of each sample and each reference image, which give standard errors.
    """

    fd: float
    psi: list[float]
    reference_psi: list[float] | None = None
    others: dict[str, "StoredEstimates"] = {}  # noqa: RUF012

    @classmethod
    def from_estimates(cls, estimates: Mapping[str, Estimate]) -> "StoredEstimates":
        """Return the record of these `estimates`, by feature extractor."""
        first, *others = (
            cls(fd=fd.value, psi=fd.samples.tolist(), reference_psi=fd.reference.tolist()) for fd in estimates.values()
        )
        return cls(**first.to_json_dict(), others=dict(zip(list(estimates)[1:], others, strict=True)))

    def to_estimates(self, names: Sequence[str]) -> dict[str, Estimate]:
        """Return the estimates, for the extractors `names` that they were stored for.

        A record without `reference_psi` gets no error from the reference images.
        """
        return {
            name: Estimate(
                record.fd,
                torch.tensor(record.psi, dtype=torch.float64),
                torch.tensor(record.reference_psi or [0.0, 0.0], dtype=torch.float64),
            )
            for name, record in {names[0]: self, **self.others}.items()
        }
