"""What a large network needs: few copies of its weights, a batch that fits, and files that are streamed."""

import gc
from functools import partial
from importlib import import_module

import numpy as np
import pytest
import torch
from diffusers import AutoencoderKL, DiTTransformer2DModel, UNet2DModel
from support.builders import build_seeded, build_tiny_unet, make_data_settings
from support.commands import (
    ROOT,
    SMALL_IMPROVE,
    SMALL_RUN,
    capture_error,
    read_results_json,
    run_cli,
    with_teacher_from,
)

from rfdistill.commands import sample
from rfdistill.data.images import ImageSet
from rfdistill.data.sources import load_splits
from rfdistill.data.space import PixelRange
from rfdistill.errors import UserError
from rfdistill.evaluation.evaluator import Evaluator
from rfdistill.flow.path import Interpolant
from rfdistill.models.convention import Convention
from rfdistill.models.detect import labels
from rfdistill.models.detect.risk_meter import RiskMeter
from rfdistill.models.formats import latents
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.formats.in_memory import as_network, copy_as_network
from rfdistill.runs.memory import TrialStep, compute_plain_loss, find_fit
from rfdistill.runtime.hardware import PrecisionConfig
from rfdistill.stages.teacher_features import LayerStatistics
from rfdistill.storage.cache import Cache
from rfdistill.training.module import TrainingModule
from rfdistill.training.optimizers import OPTIMIZERS, count_state_bytes
from rfdistill.training.sensitivity import measure_sensitivity

IMAGES = np.random.default_rng(0).integers(0, 256, (40, 1, 8, 8), dtype=np.uint8)
BATCH = Interpolant.from_endpoints(
    *torch.randn(2, 6, 1, 8, 8, generator=torch.Generator().manual_seed(0)), torch.linspace(0, 0.9, 6), torch.arange(6)
)


def test_the_own_features_of_a_wide_transformer_come_from_its_whole_depth():
    dit = DiTTransformer2DModel(8, 64, in_channels=1, num_layers=4, sample_size=8, num_embeds_ada_norm=10)
    statistics = LayerStatistics.from_teacher(copy_as_network(dit, None), PixelRange(), (1, 8, 8))
    assert {name.split(".")[1] for name in statistics.layers if name.startswith("transformer")} == set("0123")
    assert statistics(BATCH.x)[0].shape[1] < 3 * 1024


def test_hooks_see_into_a_block_that_its_owner_compiled():
    class Net(torch.nn.Sequential):
        def forward(self, x, t):
            return self.run_block(x)

        @torch.compile(backend="eager")
        def run_block(self, x):
            return self[1](self[0](x).relu())

    network = as_network(Net(torch.nn.Conv2d(1, 4, 1), torch.nn.Conv2d(4, 1, 1))).freeze()
    network(BATCH.x[:2].clone().requires_grad_(), BATCH.t[:2], None)  # traced before any hook is there
    assert LayerStatistics.from_teacher(network, PixelRange(), (1, 8, 8)).layers == ["0", "1"]


@pytest.mark.parametrize(
    ("limit", "recomputed_limit", "expected"),
    [(12, 12, (1, False)), (5, 12, (3, False)), (0, 2, (6, True)), (0, 0, None)],
)
def test_the_least_accumulation_that_fits_is_chosen(limit, recomputed_limit, expected):
    def compute_loss(network, count):
        if count > (recomputed_limit if network.precision.recompute else limit):
            raise torch.OutOfMemoryError
        return compute_plain_loss((1, 8, 8), network, count)

    assert find_fit(build_tiny_unet(), [TrialStep(compute_loss, "adam", 12)], first=1, headroom=0) == expected


def test_recomputing_and_splitting_the_probe_change_no_number():
    teacher, gradients = build_tiny_unet(), []
    for recompute in (False, True):
        network = teacher.with_precision(PrecisionConfig(recompute=recompute)).clone().unfreeze(from_scratch=False)
        first = network(BATCH.x, BATCH.t, BATCH.labels)
        network(first, BATCH.t, BATCH.labels).square().mean().backward()
        gradients.append(torch.cat([weight.grad.flatten() for weight in network.parameters()]))
    assert gradients[0].equal(gradients[1])
    measure = partial(measure_sensitivity, teacher, BATCH, "adam")
    assert measure(parts=4) == pytest.approx(measure(), rel=0.01)


def test_running_out_of_memory_is_one_line_that_names_the_fix(monkeypatch, capsys):
    def fail(*arguments):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")

    monkeypatch.setattr(sample, "load_foreign_model", fail)
    assert "ran out of memory: lower batch_size" in capture_error(capsys, "sample", "model=any")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "overrides", "training", "scoring"),
    [
        ("improve", [*SMALL_IMPROVE, "improve.control=true", "improve.budget=20000"], 3, 1),
        ("improve", [*SMALL_IMPROVE, "improve.lora=4", "improve.budget=20000"], 1, 1),
        ("run", [*SMALL_RUN, "student.steps=4"], 3, 2),
        ("run", [*SMALL_RUN, "student.steps=4", "student.lora=2"], 1, 1),
    ],
)
def test_finished_stages_leave_no_copy_of_the_weights(
    command, overrides, training, scoring, finished_run, tmp_path, monkeypatch
):
    """With the gradient and Adam's two moments, 3 copies are 6 while training. The run's template is on the CPU."""

    def list_copies():
        modules = (item for item in gc.get_objects() if type(item) is UNet2DModel)
        return {weight for module in modules if not (weight := module.conv_in.weight).is_meta}

    gc.collect()
    earlier, counts = list_copies(), {"optimizer_step": [], "to_pixels": []}

    def count_before(owner, name, is_due):
        method = getattr(owner, name)

        def counted(self, *arguments, **options):
            if is_due(self):
                counts[name].append(len(list_copies() - earlier) - 1)
            return method(self, *arguments, **options)

        monkeypatch.setattr(owner, name, counted)

    count_before(TrainingModule, "optimizer_step", lambda module: module.step == 1)
    count_before(Evaluator, "to_pixels", lambda _: (tmp_path / "stages/outcome.json").exists())
    run_cli(command, *with_teacher_from(finished_run, *overrides), f"out={tmp_path}")
    assert (max(counts["optimizer_step"]), max(counts["to_pixels"])) == (training, scoring)
    assert command == "run" or read_results_json(tmp_path)["improve"]["accepted"]
    assert bool(list(tmp_path.glob("model/**/adapter/adapter_config.json"))) == (training == 1)


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return import_module("scripts.bench.memory")


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_trial_holds_as_much_as_the_optimisers_own_state(name):
    network = build_tiny_unet().clone().unfreeze(from_scratch=False)
    optimizer = OPTIMIZERS[name](network, 1e-3, None, False)
    compute_plain_loss((1, 8, 8), network, 2).backward()
    optimizer.step()
    state = [value for values in optimizer.state.values() for value in values.values() if torch.is_tensor(value)]
    assert count_state_bytes(network, name) == sum(tensor.nbytes for tensor in state if tensor.ndim)


@pytest.mark.slow
def test_the_benchmark_counts_what_is_really_allocated(benchmark_module):
    counted, allocated = benchmark_module.check_count()
    assert counted == pytest.approx(allocated, rel=0.1)


@pytest.mark.slow
def test_every_stage_fits_at_the_accumulation_that_the_trial_step_chose(benchmark_module):
    with benchmark_module.count_on_fake_tensors() as counter:
        count = benchmark_module.count_command("improve", 16, 5, counter, num_layers=1)
    assert count.accumulate > 1 and count.peaks.keys() == {"paths", "matching", "scoring"}
    assert 2.5e9 < max(count.peaks.values()) < 5e9


@pytest.fixture
def vae():
    """An untrained autoencoder with hardly any noise, which lists how many images it is given at a time."""
    model = build_seeded(AutoencoderKL, 1, 1, block_out_channels=[8], norm_num_groups=4).requires_grad_(False).eval()
    model.quant_conv.bias[4:] = -20
    model.counts = []
    model.encoder.register_forward_hook(lambda _, inputs, output: model.counts.append(len(output)))
    return Autoencoder(model, 0.2, PixelRange())


def test_the_label_check_encodes_a_bounded_sample_once(vae):
    images = ImageSet.from_arrays(IMAGES[np.arange(1000) % 40], np.arange(1000))
    meter = RiskMeter(build_tiny_unet(shape=(4, 8, 8), classes=1001), images, vae)
    for null in (0, 1000):
        labels._risk_matrix_at_noise(meter, images, Convention(null_class=null), 1000)
    assert sum(vae.model.counts) == 4000


def test_interrupted_encoding_goes_on_where_it_was(vae, tmp_path, monkeypatch):
    monkeypatch.setattr(latents, "_PART_IMAGES", 16)
    images = ImageSet.from_arrays(IMAGES, None)
    with (
        vae.model.encoder.register_forward_pre_hook(lambda *_: [None][len(vae.model.counts) // 2]),
        pytest.raises(IndexError),
    ):
        latents.load_latents(vae, images, False, Cache(tmp_path))
    resumed = latents.load_latents(vae, images, False, Cache(tmp_path)).read_points()[0]
    assert vae.model.counts == [16, 16, 8] and torch.allclose(resumed, vae.encode(images.read()[0]), atol=1e-5)


@pytest.mark.parametrize("form", ["scaled", "unscaled", "moments", "shuffled"])
def test_latents_that_the_user_has_encoded_are_taken_in_any_form(form, vae, tmp_path):
    posterior = vae.model.encode(torch.tensor(IMAGES) / 127.5 - 1).latent_dist
    forms = {
        "scaled": 0.2 * posterior.mean,
        "unscaled": posterior.mean,
        "moments": posterior.parameters,
        "shuffled": posterior.mean.roll(1, 0),
    }
    np.savez(tmp_path / "data.npz", image=IMAGES, z=forms[form])
    train = load_splits(make_data_settings("folder", tmp_path / "data.npz", latents="z"), Cache(tmp_path)).train
    if form == "shuffled":
        with pytest.raises(UserError, match="check their order"):
            latents.adopt_latents(vae, train)
    else:
        points, condition = latents.adopt_latents(vae, train)(train).read_points()
        assert condition is None and torch.allclose(points, vae.encode(train.read()[0]), atol=1e-3)
