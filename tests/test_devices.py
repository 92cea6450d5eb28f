"""Each stage's training step runs on `cuda:0` without a GPU: fake tensors have devices, and mixing those raises."""

import gc
from collections import Counter
from types import SimpleNamespace

import pytest
import torch
from support import user_networks
from support.builders import build_seeded, build_tiny_unet, extrapolate_weights
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from rfdistill.data.space import PixelRange
from rfdistill.distill.flow_module import FlowModule
from rfdistill.evaluation.energy import compute_energy_scores
from rfdistill.evaluation.feature_maps import FeatureMaps
from rfdistill.flow.fields import WeightedSum
from rfdistill.flow.gaussian_start import GaussianStart
from rfdistill.flow.linear_solver import LinearSolver
from rfdistill.flow.path import Interpolant
from rfdistill.flow.sampling import Sampling, sample_batches
from rfdistill.mixing.moments import RiskMoments
from rfdistill.models.convention import Convention
from rfdistill.models.formats import folders
from rfdistill.models.formats.in_memory import as_network
from rfdistill.models.network import Network
from rfdistill.runs.network_store import NetworkStore
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.stages import Finetune, Matching, Model, Paths
from rfdistill.stages.given_features import GivenFeatures
from rfdistill.stages.moments import RunningMoments
from rfdistill.stages.path_pool import PathBatch
from rfdistill.stages.stage import StageModule
from rfdistill.stages.teacher_features import LayerStatistics
from rfdistill.stages.teacher_paths import TeacherPaths

GPU = torch.device("cuda:0")
RECIPE = TrainingRecipe(2, 1e-3, 0, 0.0, 0.9)
GUIDED = Sampling(3, "multistep", 1.5, 2.0)
PIXELS = PixelRange((0.4, 0.5, 0.6), (0.2, 0.3, 0.4))


@pytest.fixture(params=["unet", "batch norm"])
def teacher(request):
    """Yield a network whose tensors are fake ones on `cuda:0`. Tensors that the test makes are fake too."""
    if request.param == "unet":
        network = build_tiny_unet().with_convention(Convention(null_class=0))
    else:
        network = as_network(build_seeded(user_networks.BatchNormUNet, 4)).with_convention(
            Convention("data_to_noise", 1, "data", null_class=9)
        )
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        for layer in network.modules():
            for store in (layer._parameters, layer._buffers):
                for name, value in store.items():
                    if value is not None:
                        fake = torch.empty(value.shape, dtype=value.dtype, device=GPU)
                        store[name] = torch.nn.Parameter(fake) if store is layer._parameters else fake
        yield network.freeze()
    del mode


def has_driverless_fake_cuda():
    """Return whether this torch can compute with fake CUDA tensors without calling the CUDA driver."""
    try:
        with FakeTensorMode():
            torch.empty(1, device=GPU).new_tensor([0.0])
    except RuntimeError:
        return False
    return True


needs_driverless_fake_cuda = pytest.mark.skipif(
    not has_driverless_fake_cuda(), reason="this torch's fake CUDA tensors call the real driver"
)


class OperatorCounter(TorchDispatchMode):
    """Counts operators by name, the waits for a GPU's result, and the batch sizes that are convolved."""

    def __init__(self):
        super().__init__()
        self.counts, self.downloads, self.convolved_rows = Counter(), 0, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        self.counts[name] += 1
        self.downloads += name in ("_to_copy", "to") and args[0].is_cuda and result.is_cpu
        self.convolved_rows |= {len(args[0])} if name in ("convolution", "conv2d") else set()
        return result


def make_gpu_batch():
    return Interpolant.from_endpoints(
        *torch.empty(2, 4, 1, 8, 8, device=GPU),
        torch.empty(4, device=GPU),
        torch.zeros(4, dtype=torch.long, device=GPU),
    )


def assert_step_stays_on_gpu(module, batch=None):
    """Compute a training module's loss and update its EMA, and check that the loss is on the GPU."""
    for name, buffer in module.named_buffers(recurse=False):  # what Lightning does for the whole module
        setattr(module, name, buffer.to(GPU))
    loss = module.loss(batch or make_gpu_batch())
    module.field.update_ema(module.network, 0.9)
    assert loss.device == GPU and loss.requires_grad


def test_a_tensor_on_the_wrong_device_is_caught(teacher):
    with pytest.raises(RuntimeError, match="device"):
        teacher(make_gpu_batch().x, torch.zeros(4), make_gpu_batch().labels)


@needs_driverless_fake_cuda
def test_teacher_and_student_steps_stay_on_the_gpu(teacher):
    assert_step_stays_on_gpu(FlowModule(teacher.clone(), scale=0.5))
    assert_step_stays_on_gpu(student := FlowModule(teacher.clone(), teacher, 0.5, xi=-2.0))
    RiskMoments(4).observe(student.mixture(0.0, exact=True), student.mixture(1.0, exact=True), make_gpu_batch())
    assert extrapolate_weights(teacher, (0.5, student.field)).device == GPU


@needs_driverless_fake_cuda
def test_finetuning_and_matching_steps_stay_on_the_gpu(teacher):
    assert_step_stays_on_gpu(StageModule(Finetune(), Model(teacher, GUIDED), RECIPE, (0,)))
    maps, stage = FeatureMaps("", lambda x: [x], 8, *torch.ones(2, 3, 1, 1, device=GPU), torch.float32), Matching()
    stage._extractors = [
        GivenFeatures(maps, PixelRange()),
        LayerStatistics.from_teacher(teacher, PixelRange.parse([0, 1]), (1, 8, 8)),
    ]
    widths = [extract(make_gpu_batch().x)[0].shape[1] for extract in stage._extractors]
    stage._components = [
        {"centre": torch.empty(n, device=GPU), "projection": torch.empty(n, 3, device=GPU)} for n in widths
    ]
    stage._moments = [
        RunningMoments(torch.empty(9, 3, device=GPU), torch.empty(3, device=GPU).double(), rows) for rows in (1, 9)
    ]
    stage._weights, stage._initial_energy = [1.0, 1.0], 1.0
    module = StageModule(stage, Model(teacher, GUIDED), RECIPE, (0,))
    with OperatorCounter() as counter:
        for _ in range(3):  # micro-batches
            assert_step_stays_on_gpu(module)
        stage.end_step()
    assert counter.counts["_linalg_eigh"] + counter.counts["linalg_eigh"] == 1 and counter.downloads == 0
    assert compute_energy_scores(torch.empty(4, 2, 3, device=GPU), torch.empty(4, 3, device=GPU)).device == GPU


@needs_driverless_fake_cuda
def test_a_step_along_paths_stays_on_the_gpu(teacher):
    shapes = (10, 64), (10, 2, 64), (10, 2), (10,)
    teacher = teacher.with_start(GaussianStart(*(torch.ones(shape, device=GPU) for shape in shapes)))
    table = LinearSolver((0.3, 1.0), ((1.0,), (1.0, 0.7)))
    model, stage = Model(teacher, Sampling(1, "fitted", guidance=2.0, start=0.3, solver=table)), Paths()
    stage.prepare(model, None)
    batch = make_gpu_batch()
    with OperatorCounter() as counter:
        points = TeacherPaths(teacher, model.sampling).trace(batch.noise, batch.labels)
        assert_step_stays_on_gpu(StageModule(stage, model, RECIPE, (0,)), PathBatch(batch.noise, batch.labels, points))
    assert counter.downloads == 0 and counter.convolved_rows == {4}  # whole batches, in drawing too


@needs_driverless_fake_cuda
def test_a_stored_network_comes_from_disk_once(teacher, monkeypatch):
    loads = []
    monkeypatch.setattr(folders, "restore_network", lambda path, *_: loads.append(path) or teacher.clone())
    monkeypatch.setattr(Network, "to_device", lambda network, _: network)  # torch cannot move fake weights
    store = NetworkStore(teacher, SimpleNamespace(network_path=str), SimpleNamespace(device=GPU), torch.float32)
    for name in ["teacher", "a", "teacher", "b", "a", "teacher", "b"]:
        store.load(name)
        gc.collect()
    assert loads == ["teacher", "a", "b"]


@pytest.mark.parametrize("sampler", ["euler", "heun", "midpoint", "multistep"])
@needs_driverless_fake_cuda
def test_sampling_a_time_varying_mixture_stays_on_the_gpu(teacher, sampler):
    field = WeightedSum({"a": [1.0, 2.0], "b": [-1.0]}, {"a": teacher, "b": teacher})
    sampling, labels = Sampling(2, sampler, guidance=2.0), torch.zeros(3, dtype=torch.long)
    (x,) = sample_batches(field, (0,), range(3), (1, 8, 8), sampling, labels, 4, GPU)
    assert PIXELS.to_stored(x.expand(-1, 3, -1, -1)).device == GPU
