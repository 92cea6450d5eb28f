"""Finishing an `improve` run that format version 1 began, with the search that it began with."""

import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path

from rfdistill.commands import improve
from rfdistill.compat.v3_improve import V3SearchContext, run_all_corrections, search_samplers_by_fd
from rfdistill.correction.budget import TRAINING_PASSES, Budget
from rfdistill.correction.context import Candidate
from rfdistill.correction.costs import next_record_name
from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.flow.sampling import Sampling
from rfdistill.models.network import Network
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import Run, launch_run
from rfdistill.runtime import ranks
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json

_REFERENCE_WIDTH = 16  # of the network that the learning rates were chosen for


class V1SearchContext(V3SearchContext):
    """The context for `improve`'s search as format version 1 ran it.

    It scores in the first judge's features, on all validation images, and trains with Adam.
    """

    @staticmethod
    def default_features(run: Run, budget: Budget) -> str:
        """Return the name of the feature extractor that steers the search: the run's first."""
        return run.inputs.features[0]

    @property
    def search_split(self) -> slice:
        """Return the slice of the validation images that the search sees: all of them."""
        return slice(None)

    def score_teacher(self, sampling: Sampling, score: Estimate | None) -> Candidate:
        """Score the teacher in a trial of its own, since the stored trials were compared with that one."""
        return self.score_candidate("teacher", self.refer_to("teacher"), sampling)

    def scale_adam_lr(self, lr: float, network: Network) -> float:
        """Return the learning rate `lr`, divided by √(width / 16) for a network that is wider than 16 channels."""
        return lr * min(1.0, _REFERENCE_WIDTH / network.width) ** 0.5

    def plan_control(self, batch_size: int) -> TrainingRecipe:
        """Return the training recipe of the control (the teacher trained on for the search's compute) as in version 1.

        The recipe must not change, since the control may be half trained.
        """
        passes = sum(cost.passes for cost in self.costs.entries if cost.stage != "search sampler")
        steps, fold = max(1, round(passes / (TRAINING_PASSES * batch_size))), self.settings.fold
        return replace(fold, steps=steps, lr=self.scale_adam_lr(fold.lr, self.teacher), optimizer="adam")


def main(job: Job, settings: ExperimentSettings) -> None:
    """Continue the version 1 run in `job.out`, in place of the `improve` command."""
    launch_run(job, settings, _resume_improve, improve.check_settings)


def _resume_improve(run: Run) -> None:
    """Rename the run's stored records, and then finish `improve` as today's command does, with version 1's search."""
    ranks.run_on_rank_zero(lambda: _rename_records(run.directory.path / "stages"))
    improve.improve_and_report(run, improve.Procedure(V1SearchContext, search_samplers_by_fd, run_all_corrections))


def _rename_records(stages: Path) -> None:
    """Move version 1's numbered cost and trial records in `stages` to files named after their stages, as today."""
    stage_counts: Counter[str] = Counter()
    for path in sorted((stages / "costs").glob("*.json"), key=lambda path: int(path.stem)):
        cost = read_json(path)
        name = next_record_name(cost["stage"], stage_counts)
        if (trial := stages / "trials" / path.name).exists():
            atomic.write_json(stages / "tried" / f"{name}.json", read_json(trial))
        atomic.write_json(stages / "bills" / f"{name}.json", cost)
    if stage_counts:
        (stages / "trials").mkdir(exist_ok=True)
        (stages / "costs").rename(stages / "trials" / "costs")  # at once, so that a second attempt finds all or none
    shutil.rmtree(stages / "trials", ignore_errors=True)
