"""Training time to a given Feature-FD on Fashion-MNIST, against torchcfm.

torchcfm gets the U-Net and recipe of its conditional MNIST example: 32 channels, one block a level, Adam at its
default rate, batch 128, σ = 0. Both sides are scored alike, on validation images, and scoring is not timed.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torchcfm.conditional_flow_matching import ConditionalFlowMatcher
from torchcfm.models.unet import UNetModel

from rfdistill.data.batches import TrainingStream
from rfdistill.data.images import to_unit
from rfdistill.evaluation.classifier import cached_classifier
from rfdistill.evaluation.extractors import Extractor
from rfdistill.evaluation.judge import Draw, Judge
from rfdistill.flow.fields import Field
from rfdistill.models import unet
from rfdistill.runtime.hardware import Speed
from rfdistill.storage.formats import weights_digest
from rfdistill.training.regression import Regression, Target
from scripts.bench.harness import Bench, Timing, report

TARGET_FD, SAMPLES, STEPS = 80.0, 300, 16
GROWTH, RUNGS = 1.5, 10  # both sides are scored at budgets that grow by this factor

Ladder = Iterator[tuple[int, Timing, Field]]


def _ours(bench: Bench, seed: int) -> Ladder:
    """The rate decays to the end of a run, so each budget is a run of its own."""
    teacher, images = bench.inputs.teacher, bench.inputs.splits.train
    start = unet.build(teacher.config, teacher.convention, (seed,)).placed(bench.device).at(Speed(bench.inputs.dtype))
    for rung in range(RUNGS):
        steps, timing = round(200 * GROWTH**rung), Timing()
        module = Regression(start, Target(), replace(bench.settings.teacher, steps=steps), (seed,))
        stream, checkpoint = (
            TrainingStream(images, (seed,), bench.settings.trainer.batch_size),
            bench.folder / "cfm.ckpt",
        )
        checkpoint.unlink(missing_ok=True)
        bench.measure(partial(bench.fitter.fit, "teacher", module, stream, checkpoint), timing)
        checkpoint.unlink(missing_ok=True)
        yield steps, timing, module.average.placed(bench.device)


def _theirs(bench: Bench, seed: int) -> Ladder:
    torch.manual_seed(seed)
    model = UNetModel(dim=(1, 28, 28), num_channels=32, num_res_blocks=1, num_classes=10, class_cond=True)
    model.to(bench.device)
    optimizer, matcher = torch.optim.Adam(model.parameters()), ConditionalFlowMatcher(sigma=0.0)
    pixels, labels = (part.to(bench.device) for part in bench.inputs.splits.train.read())

    def train(steps: int) -> None:
        model.train()
        for _ in range(steps):
            rows = torch.randint(len(pixels), (128,), device=bench.device)
            x1 = to_unit(pixels[rows])
            t, x, u = matcher.sample_location_and_conditional_flow(torch.randn_like(x1), x1)
            optimizer.zero_grad()
            (model(t, x, labels[rows]) - u).square().mean().backward()
            optimizer.step()
        model.eval()

    def field(x: Tensor, t: Tensor, y: Tensor) -> Tensor:
        return model(t, x, y)

    done, pieces = 0, Timing()
    for rung in range(RUNGS):
        steps = round(100 * GROWTH**rung)
        bench.measure(partial(train, steps - done), pieces)
        done = steps
        yield steps, Timing([sum(pieces.seconds)], pieces.megabytes), field


def _time_to_target(name: str, ladder: Ladder, score: Callable[[Field], float], total: Timing) -> None:
    for steps, timing, field in ladder:
        fd = score(field)
        print(f"  {name}: {steps} steps, {timing.seconds[0]:.0f} s, Feature-FD {fd:.1f}", flush=True)
        if fd <= TARGET_FD:
            total.seconds += timing.seconds
            total.megabytes = max(total.megabytes, timing.megabytes)
            return
    raise SystemExit(f"{name} never reached Feature-FD {TARGET_FD}.")


def run(bench: Bench) -> None:
    splits, cache, device = bench.inputs.splits, bench.inputs.cache, bench.device
    classifier = cached_classifier(splits.train, 10, bench.settings.eval.classifier_steps, cache, device)
    extractor = Extractor("classifier", weights_digest(classifier.state_dict()), classifier.features, device)
    judge = Judge(splits.train.shape, {"classifier": extractor}, None, cache, 100, device)
    draw = Draw((0,), SAMPLES, STEPS, splits.train.label_sequence(SAMPLES))

    def score(field: Field) -> float:
        features = judge.generate(field, draw, ["classifier"]).features["classifier"]
        return judge.reference("classifier", splits.validation).fd(features)

    ours, theirs = Timing(), Timing()
    for seed in range(bench.long_repeats):
        _time_to_target("ours", _ours(bench, seed), score, ours)
        _time_to_target("torchcfm", _theirs(bench, seed), score, theirs)
    report(f"Time to Feature-FD {TARGET_FD:g}, ours / torchcfm", ours, theirs, "≤ 0.5")
