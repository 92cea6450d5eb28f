"""Counts the peak device memory of each stage for a DiT-XL/2 on 256 × 256 images, on fake tensors that take none."""

import gc
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import timm
import torch
from diffusers import AutoencoderKL, DiTTransformer2DModel
from torch import Tensor, nn
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from rfdistill.data.space import PixelRange
from rfdistill.distill.flow_module import FlowModule
from rfdistill.evaluation.feature_maps import FeatureMaps
from rfdistill.flow.fields import WeightedSum
from rfdistill.flow.path import Interpolant
from rfdistill.flow.sampling import Sampling
from rfdistill.improvement.inputs import compute_trial_loss
from rfdistill.models.convention import Convention
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.formats.diffusers_folder import DiffusersAdapter
from rfdistill.models.lora import add_adapter, merge_adapter
from rfdistill.models.network import Network
from rfdistill.runs.memory import HEADROOM, TrialStep, compute_plain_loss, find_fit
from rfdistill.runtime.hardware import PrecisionConfig
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.stages import Matching, Model, Paths
from rfdistill.stages.given_features import GivenFeatures
from rfdistill.stages.moments import RunningMoments
from rfdistill.stages.path_pool import PathBatch
from rfdistill.stages.stage import StageModule
from rfdistill.training.module import TrainingModule
from rfdistill.training.optimizers import OPTIMIZERS
from scripts.bench.harness import Harness

GB, BATCH_SIZE, EVAL_BATCH_SIZE, RANK = 10**9, 32, 100, 16
_VAE_BLOCKS = {"down": "DownEncoderBlock2D", "up": "UpDecoderBlock2D"}
SHAPE, SAMPLING, RECIPE = (4, 32, 32), Sampling(4), TrainingRecipe(2, 1e-4, 0, 0.0, 0.9)


class MemoryCounter(TorchDispatchMode):
    """Adds up the bytes of all live tensors that were made under it. Its peak may be 0.5% too low, for speed."""

    def __init__(self) -> None:
        super().__init__()
        self._sizes: dict[StorageWeakRef, int] = {}
        self._total = self._peak = 0
        self._capacity = math.inf

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.ops.aten._local_scalar_dense.default and args[0].constant is None:
            return 1  # a fake tensor has no value, and no size depends on the optimiser's count of steps
        result = func(*args, **(kwargs or {}))
        for storage in (leaf.untyped_storage() for leaf in tree_leaves(result) if isinstance(leaf, Tensor)):
            if (reference := StorageWeakRef(storage)) not in self._sizes:
                self._sizes[reference] = storage.nbytes()
                self._total += storage.nbytes()
        if self._total > 1.005 * self._peak:
            self._recount()
            if self._peak > self._capacity:
                self._capacity = math.inf
                raise torch.OutOfMemoryError
        return result

    def _recount(self) -> None:
        """Forget the tensors that have been freed, and note a new peak."""
        self._sizes = {reference: size for reference, size in self._sizes.items() if not reference.expired()}
        self._total = sum(self._sizes.values())
        self._peak = max(self._peak, self._total)

    def measure(self, work: Callable[[], object], capacity: float = math.inf) -> int:
        """Return the most bytes that are live during `work`. Beyond `capacity`, run out of memory as a device does."""
        gc.collect()
        self._peak = 0
        self._recount()
        self._capacity = capacity
        work()
        self._capacity = math.inf
        return self._peak


@contextmanager
def count_on_fake_tensors() -> Iterator[MemoryCounter]:
    """Yield a counter, under which all new tensors are fake."""

    def copy(tensor: Tensor, memo: dict[int, Any]) -> Tensor:
        """Copy a fake tensor without its mode, which torch's own deep copy takes along and then crashes on."""
        values = tensor.detach().clone()
        return nn.Parameter(values, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else values

    with (
        patch.object(FakeTensor, "__deepcopy__", copy),
        patch.object(nn.Module, "to", lambda module, *_, **__: module),  # torch cannot move fake weights, and none need
        FakeTensorMode(allow_non_fake_inputs=True),
        MemoryCounter() as counter,
    ):
        yield counter


def build_dit(**config: Any) -> Network:
    """Return a frozen DiT that runs in bfloat16, as on a GPU. By default it is DiT-XL/2."""
    model = DiTTransformer2DModel(**config)
    return Network(model, DiffusersAdapter.from_model(model), Convention(), PrecisionConfig(torch.bfloat16)).freeze()


def train(module: TrainingModule, optimizer_name: str, batch: Any) -> None:
    """Take a step, and then the next as far as its second micro-batch, when every kind of state is there."""
    optimizer = OPTIMIZERS[optimizer_name](module.network, RECIPE.lr, None, True)
    module.loss(batch).backward()
    optimizer.step()
    module.field.update_ema(module.network, RECIPE.ema)
    module.loss(batch).backward()


def make_batch(count: int, shape: tuple[int, ...] = SHAPE) -> Interpolant:
    points = torch.zeros(count, *shape)
    return Interpolant(points, torch.zeros(count), points, torch.zeros(count, dtype=torch.long))


def _build_features(is_small: bool) -> tuple[Autoencoder, dict[str, FeatureMaps]]:
    """Return networks of the sizes of Stable Diffusion's autoencoder, and of matching's default features."""
    widths = [32] if is_small else [128, 256, 512, 512]
    blocks = {f"{way}_block_types": [name] * len(widths) for way, name in _VAE_BLOCKS.items()}
    vae, maps = AutoencoderKL(**blocks, block_out_channels=widths, layers_per_block=2), {}
    for name, stages in {"resnet50": (1, 2, 3), "convnext_tiny": (1, 2, 3)}.items():
        model = timm.create_model(name, features_only=True, out_indices=stages).requires_grad_(False).eval()
        run = torch.autocast(vae.device.type, torch.bfloat16)(model)
        maps[name] = FeatureMaps("", run, 32 if is_small else 224, *torch.ones(2, 3, 1, 1), torch.bfloat16)
    return Autoencoder(vae.requires_grad_(False).eval(), 0.18215, PixelRange()).with_dtype(torch.bfloat16), maps


@dataclass(frozen=True)
class MemoryCount:
    """The accumulation that a command chooses, whether it recomputes, and each of its stages' peak in bytes."""

    accumulate: int
    recompute: bool
    peaks: dict[str, int]


def count_command(
    command: str, rank: int | None, gigabytes: int, counter: Any, is_small: bool = False, **config: Any
) -> MemoryCount:
    """Choose the accumulation as `command` does on a device of that size, and count the stages of a DiT of `config`.

    `counter` measures as a `MemoryCounter` does. `is_small` shrinks the batches and the other networks, for a trial.
    """
    teacher, (vae, maps) = build_dit(out_channels=8, **config), _build_features(is_small)
    batch_size, eval_batch_size = (2, 2) if is_small else (BATCH_SIZE, EVAL_BATCH_SIZE)
    inputs: Any = SimpleNamespace(point_shape=SHAPE, samplings=[SAMPLING], teacher=teacher, space=vae)
    matching = Matching()
    matching._functions = dict(maps)
    loss = partial(compute_trial_loss, matching, inputs) if command == "improve" else partial(compute_plain_loss, SHAPE)

    def run_within_capacity(network: Network, count: int) -> Tensor:
        """Take the trial step, and run out of memory where the device would. Return a loss that needs none."""
        counter.measure(lambda: loss(network, count).backward(), gigabytes * GB)
        return torch.zeros((), requires_grad=True)

    step = TrialStep(run_within_capacity, matching.optimizer if command == "improve" else "adam", batch_size)
    found = find_fit(add_adapter(teacher, rank), [step], 1, round(HEADROOM * gigabytes * GB))
    if found is None:
        raise SystemExit(f"{command} does not fit {gigabytes} GB.")
    accumulate, recompute = found
    start = add_adapter(teacher, rank).with_precision(replace(teacher.precision, recompute=recompute))
    batch = make_batch(batch_size // accumulate)

    def distill() -> None:
        train(FlowModule(start.clone(), teacher), "adam", batch)

    def follow_paths() -> None:
        stage, sampling = Paths(), replace(SAMPLING, solver=SOLVER)
        stage.prepare(Model(start, sampling), None)
        rows = math.ceil(stage.limit_batch_size(batch_size, sampling) / accumulate)
        given = make_batch(rows)
        paths = PathBatch(given.x, given.labels, torch.zeros(rows, sampling.nfe, *SHAPE))
        train(StageModule(stage, Model(start, sampling), RECIPE, ()), stage.optimizer, paths)

    def match() -> None:
        widths = 256, 512, 1024, 192, 384, 768
        matching._extractors = [GivenFeatures(each, vae) for each in maps.values()]
        matching._weights, matching._initial_energy = [1.0] * len(widths), 1.0
        matching._components = [{"centre": torch.ones(n), "projection": torch.ones(n, 128)} for n in widths]
        matching._moments = [RunningMoments(torch.ones(9, 128), torch.ones(128).double(), 1) for _ in widths]
        train(StageModule(matching, Model(start, SAMPLING), RECIPE, ()), matching.optimizer, batch)

    @torch.no_grad()
    def score() -> None:
        other, samples = merge_adapter(start.clone()), make_batch(eval_batch_size)
        vae.decode(
            Sampling(1).run(
                WeightedSum({"a": [1.0], "b": [1.0]}, {"a": teacher, "b": other}), samples.x, samples.labels
            )
        )

    stages = {"paths": follow_paths, "matching": match} if command == "improve" else {"student": distill}
    peaks = {name: counter.measure(work) for name, work in (stages | {"scoring": score}).items()}
    return MemoryCount(accumulate, recompute, peaks)


def check_count() -> tuple[int, int]:
    """Return the peak bytes of a small DiT's training step: counted on fake tensors, and as the allocator saw them."""

    def step() -> None:
        network = build_dit(num_attention_heads=2, attention_head_dim=32, num_layers=2, num_embeds_ada_norm=10)
        train(FlowModule(network.clone(), network), "adam", make_batch(8))

    with count_on_fake_tensors() as counter:
        counted = counter.measure(step)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        step()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    changes = torch.tensor([event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())])
    return counted, int(changes.cumsum(0).max())


SOLVER = SAMPLING.to_linear_solver(Convention().sampling_rules)


def run(harness: Harness) -> None:
    """Print how well the count agrees with real allocations, and then each command's peaks."""
    counted, allocated = check_count()
    print(f"A small DiT's step: {counted / 1e6:.1f} MB counted, {allocated / 1e6:.1f} MB allocated", flush=True)
    for command, rank, gigabytes in (("improve", None, 24), ("improve", RANK, 10), ("run", None, 24)):
        with count_on_fake_tensors() as counter:
            count = count_command(command, rank, gigabytes, counter)
        name = f"{command} with LoRA of rank {rank}" if rank else command
        fit = f"accumulate {count.accumulate}, {'recomputed' if count.recompute else 'not recomputed'}"
        peaks = ", ".join(f"{stage} {size / GB:.1f}" for stage, size in count.peaks.items())
        print(f"{name} on {gigabytes} GB, {fit}: {peaks} GB", flush=True)
