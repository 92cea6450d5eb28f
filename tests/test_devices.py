"""Each stage's training step runs on `cuda:0` without a GPU: fake tensors have devices, and mixing those raises."""

import pytest
import torch
from support import user_networks
from support.builders import build_seeded, build_tiny_unet
from torch._subclasses.fake_tensor import FakeTensorMode

from rfdistill.correction.feature_spaces import FeatureSpaces
from rfdistill.correction.matching import MatchingModule
from rfdistill.correction.moments import RunningMoments
from rfdistill.correction.paths import PathModule, PathStream
from rfdistill.correction.place_features import PlaceFeatures
from rfdistill.correction.spans import SpanModule
from rfdistill.correction.teacher_features import LayerStatistics, TeacherFeatures
from rfdistill.correction.teacher_paths import TeacherPaths
from rfdistill.data.space import PixelRange
from rfdistill.distill.flow_module import FlowModule
from rfdistill.evaluation.evaluator import SampleRequest
from rfdistill.evaluation.feature_maps import FeatureMaps
from rfdistill.flow.fields import WeightedSum
from rfdistill.flow.gaussian_start import GaussianStart
from rfdistill.flow.linear_solver import LinearSolver
from rfdistill.flow.path import Interpolant
from rfdistill.flow.sampling import Sampling, sample_batches
from rfdistill.mixing.moments import RiskMoments
from rfdistill.models.convention import Convention
from rfdistill.models.formats.in_memory import as_network
from rfdistill.models.network import extrapolate_weights
from rfdistill.settings.recipe import TrainingRecipe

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
def test_span_and_matching_steps_stay_on_the_gpu(teacher):
    assert_step_stays_on_gpu(SpanModule(teacher, Sampling(2, guidance=2.0), RECIPE, (0,)))
    statistics = LayerStatistics.from_teacher(teacher, PixelRange.parse([0, 1]), (1, 8, 8))
    width = statistics(make_gpu_batch().x).shape[1]
    own_features = TeacherFeatures(
        statistics,
        *(torch.empty(shape, device=GPU) for shape in ((width,), (width, 3))),
        torch.empty(3, device=GPU).double(),
    )
    maps = FeatureMaps("", lambda x: [x], 8, *torch.ones(2, 3, 1, 1, device=GPU), torch.float32)
    components = {
        "centre": maps.mean.flatten(),
        "projection": torch.empty(3, 3, device=GPU),
        "variances": own_features.variances,
    }
    spaces = FeatureSpaces([PlaceFeatures(maps, PixelRange(), [components])], own_features)
    # The exact gradient picks eigenvalues by their size, which fake tensors do not have.
    moments = [RunningMoments(torch.empty(9, 3, device=GPU), variances, 1) for variances in spaces.variances]
    assert_step_stays_on_gpu(MatchingModule(teacher, spaces, moments, GUIDED, RECIPE, (0,)))
    for space in moments:
        space.update()


@needs_driverless_fake_cuda
def test_a_step_along_paths_stays_on_the_gpu(teacher):
    shapes = (10, 64), (10, 2, 64), (10, 2), (10,)
    teacher = teacher.with_start(GaussianStart(*(torch.ones(shape, device=GPU) for shape in shapes)))
    table = LinearSolver((0.3, 1.0), ((1.0,), (1.0, 0.7)))
    paths = TeacherPaths(teacher, Sampling(1, "fitted", guidance=2.0, start=0.3, solver=table))
    request = SampleRequest((0,), 4, paths.student, torch.zeros(4, dtype=torch.long))
    batch = PathStream(paths, request, (1, 8, 8), batch_size=2, parts=1, device=GPU).batch(1)
    assert_step_stays_on_gpu(PathModule(teacher, paths.student, RECIPE, (0,)), batch)


@pytest.mark.parametrize("sampler", ["euler", "heun", "midpoint", "multistep"])
@needs_driverless_fake_cuda
def test_sampling_a_time_varying_mixture_stays_on_the_gpu(teacher, sampler):
    field = WeightedSum({"a": [1.0, 2.0], "b": [-1.0]}, {"a": teacher, "b": teacher})
    sampling, labels = Sampling(2, sampler, guidance=2.0), torch.zeros(3, dtype=torch.long)
    (x,) = sample_batches(field, (0,), range(3), (1, 8, 8), sampling, labels, 4, GPU)
    assert PIXELS.to_stored(x.expand(-1, 3, -1, -1)).device == GPU
