"""Training one stage by itself, on tensors and without a run."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor, nn

from rfdistill.data.images import ImageSet, Splits
from rfdistill.data.space import RawValues
from rfdistill.errors import require
from rfdistill.flow.sampling import Sampling
from rfdistill.models.formats.in_memory import as_network
from rfdistill.runs.directory import RunDirectory
from rfdistill.runs.network_store import NetworkStore
from rfdistill.runs.streams import DataStreams
from rfdistill.runtime.hardware import FLOAT32
from rfdistill.settings.experiment import TrainerSettings
from rfdistill.stages.ledger import Ledger
from rfdistill.stages.model import Model
from rfdistill.stages.stage import Stage, StageData
from rfdistill.stages.trainer import Trainer
from rfdistill.tracking.tracker import Tracker
from rfdistill.training.stage_trainer import StageTrainer


def train_stage(
    stage: Stage,
    network: nn.Module,
    samples: Tensor,
    labels: Tensor | Mapping[str, Tensor] | None = None,
    *,
    nfe: int | Sampling = 4,
    budget: int = 100_000,
    batch_size: int = 32,
    seed: int = 0,
) -> Model:
    """Train a copy of `network` with one stage, in one round. Nothing is validated, scored or kept on disk.

    Args:
        stage: One of ours, or your own.
        network: Returns the velocity data − noise, with noise at t = 0, as `network(x, t)`, `network(x, t, labels)` or
            `network(x, t, **conditions)`.
        samples: Training examples `[N, ...]`, as the network sees them.
        labels: Their classes `[N]`, or their conditions by the name of the argument that takes them.
        nfe: The number of Euler steps to train for, or a whole `Sampling`.
        budget: The forward passes of one sample to spend. A backward pass is two.
        batch_size: The largest batch.
        seed: Seeds the batches and the noise.

    Returns:
        The new `Model`, with its `network` and `sampling`. `Stage` has an example.

    Raises:
        UserError: If the stage cannot make a model for that sampler.
    """
    sampling = nfe if isinstance(nfe, Sampling) else Sampling(nfe)
    teacher = as_network(network).with_precision(FLOAT32).clone().freeze()
    examples = ImageSet.from_arrays(samples.cpu().numpy(), labels.cpu().numpy() if isinstance(labels, Tensor) else None)
    if isinstance(labels, Mapping):
        examples = replace(examples, conditions={name: rows.cpu().numpy() for name, rows in labels.items()})
    require(
        not (obstacle := stage.find_obstacle(sampling, True, examples, ())), f"{stage.name} cannot run: {obstacle}."
    )
    space, device = RawValues(), teacher.device
    examples = space.as_points(examples)
    splits = Splits(examples, examples, examples, classes=None, rule="none")
    streams = DataStreams(splits, seed, isinstance(labels, Tensor), False, 0.0, batch_size, batch_size, device)
    settings = TrainerSettings(batch_size, 1.0, device.type, None, None, "32", False, 3600.0, 50)
    stage.load_features(splits.train, device, FLOAT32)
    with TemporaryDirectory() as folder:
        directory, model = RunDirectory(Path(folder), id=""), Model(teacher, sampling)
        networks = NetworkStore(teacher, directory, StageTrainer(settings, device, Tracker()), torch.float32)
        trainer = Trainer(networks, Ledger(directory), stage.name, budget, batch_size=batch_size)
        result = stage.fit(model, StageData(streams, space, directory, model, model, path_start=0.0), trainer)
        return replace(result, source=result.network)
