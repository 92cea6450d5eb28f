"""Finding the early checkpoint of a teacher, which the direction `early` steps away from."""

from pathlib import Path

from rfdistill.models.formats import folders
from rfdistill.models.network import Network
from rfdistill.results.files import RUN_MANIFEST
from rfdistill.runs.inputs import RunInputs
from rfdistill.runs.teacher import EARLY_SNAPSHOT
from rfdistill.settings.experiment import ExperimentSettings


def load_early_checkpoint(settings: ExperimentSettings, inputs: RunInputs) -> Network | None:
    """Load a checkpoint from early in the teacher's training, or return None if there is none.

    It is `improve.early`, or else the snapshot in the run directory that `teacher.path` points into.
    """
    assert settings.improve is not None
    path, teacher = settings.improve.early, inputs.teacher
    if path is None and settings.teacher.path is not None:
        folder = Path(settings.teacher.path)
        snapshot = folder.parent / "checkpoints" / EARLY_SNAPSHOT
        if folder.name == "teacher" and (folder.parent / RUN_MANIFEST).exists() and snapshot.exists():
            path = str(snapshot)
    if path is None:
        return None
    early = folders.load_network(Path(path), settings.teacher.source).with_convention_of(teacher)
    return early.bind_input(inputs.encoded_splits.train.shape, len(inputs.splits.classes or ()))
