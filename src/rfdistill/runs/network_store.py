"""A run's networks by name: each is created once, and read from the run directory from then on."""

import gc
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakValueDictionary

import torch
from torch import nn

from rfdistill.models.formats import folders
from rfdistill.models.network import Network
from rfdistill.runs.directory import RunDirectory
from rfdistill.runtime import ranks, signals
from rfdistill.runtime.hardware import PrecisionConfig, choose_compile
from rfdistill.training import checkpoints
from rfdistill.training.checkpoints import SnapshotCallback
from rfdistill.training.module import TrainingModule
from rfdistill.training.stage_trainer import StageTrainer, Validation
from rfdistill.training.steps import BatchStream

_HOST_NETWORKS = 4  # the teacher, the model that came to a stage, and the two that it compares


def free_finished_stages() -> None:
    """Free the weights that only cycles still hold: a Lightning trainer and its module, for one, hold each other."""
    gc.collect()


@dataclass(frozen=True)
class NetworkStore:
    """Trains, saves and loads a run's networks by name, so that a resumed run trains none of them twice.

    All have the file format and the convention of `template`, the teacher. A network stays in memory only while
    something holds it, and all that do share one copy. A GPU's last few wait in the host's memory, and not on disk.
    """

    template: Network
    directory: RunDirectory
    trainer: StageTrainer
    dtype: torch.dtype
    recompute: bool = False
    _loaded: WeakValueDictionary[str, nn.Module] = field(default_factory=WeakValueDictionary)
    _on_host: dict[str, nn.Module] = field(default_factory=dict)

    def choose_precision(self, images: int) -> PrecisionConfig:
        """Return the run's dtype, and whether compiling pays, for a network that will process `images` images."""
        return PrecisionConfig(
            self.dtype, choose_compile(self.trainer.settings.compile, self.trainer.device, images), self.recompute
        )

    def has_network(self, name: str) -> bool:
        """Return whether the finished network `name` is saved in the run directory."""
        return self.directory.has_file(self.directory.network_path(name))

    def load(self, name: str) -> Network:
        """Load the saved network `name` onto the run's device."""
        if (module := self._loaded.get(name)) is not None:
            return self.template.with_module(module).freeze()
        if (module := self._on_host.pop(name, None)) is not None:
            network = self.template.with_module(module).freeze()
        else:
            path = self.directory.network_path(name)
            network = folders.restore_network(path, self.template, lambda: self.load("teacher"))
        if self.trainer.device.type != "cpu" and not network.lora_rank:
            self._on_host[name], network = network.module, network.clone()
            for oldest in list(self._on_host)[:-_HOST_NETWORKS]:
                del self._on_host[oldest]
        if not network.lora_rank:  # an adapter is small, and the teacher under it is shared
            self._loaded[name] = network.module
        return network.to_device(self.trainer.device)

    def load_or_create(self, name: str, create: Callable[[], Network]) -> Network:
        """Load the network `name`, first saving the result of `create()` if it is missing.

        Its training checkpoint is no longer needed then, and is deleted.
        """
        signals.raise_if_interrupted()
        if not self.has_network(name):
            free_finished_stages()
            ranks.run_on_rank_zero(partial(folders.save_network, create(), self.directory.network_path(name)))
            free_finished_stages()
        ranks.run_on_rank_zero(lambda: checkpoints.delete_checkpoint(self.directory.checkpoint_path(name)))
        # Read back, so that a run which goes straight on and one which resumes hold the same thing.
        return self.load(name)

    def load_or_train(
        self,
        name: str,
        build_module: Callable[[], TrainingModule],
        stream: BatchStream,
        validation: Validation | None = None,
        snapshots: Mapping[int, str] = {},
    ) -> Network:
        """Load the network `name`. If it is missing, first train `build_module()` on `stream`, and save the result.

        An interrupted training resumes from its checkpoint. `snapshots` names, by step, networks to save on the way.
        """

        def train() -> Network:
            module, checkpoint = build_module(), self.directory.checkpoint_path(name)
            paths = {step: self.directory.network_path(snapshot) for step, snapshot in snapshots.items()}
            return self.trainer.fit(name, module, stream, checkpoint, [SnapshotCallback(module, paths)], validation)

        return self.load_or_create(name, train)


@dataclass(frozen=True)
class StoredNetwork:
    """Stands for the network `name` of a `store`, at some `precision`, without holding its weights."""

    store: NetworkStore
    name: str
    precision: PrecisionConfig

    def load(self) -> Network:
        """Load the network onto the run's device."""
        return self.store.load(self.name).with_precision(self.precision)
