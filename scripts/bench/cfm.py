"""Training time to a given Feature-FD on Fashion-MNIST, against torchcfm.

torchcfm gets the U-Net and recipe of its conditional MNIST example: 32 channels, one block a level, Adam at its
default rate, batch 128, σ = 0. That U-Net attends over all 28 × 28 pixels, which is most of its cost on a CPU, so
it also runs with attention at 7 × 7 only. All sides are scored alike, on validation images, and that is not timed.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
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
from rfdistill.flow.sampling import Sampling
from rfdistill.runtime.hardware import prepare
from rfdistill.storage.formats import weights_digest
from rfdistill.training.flow_module import FlowModule
from scripts.bench.harness import Bench, Timing, report

PEERS = {"torchcfm": {}, "torchcfm with attention at 7 × 7": {"attention_resolutions": "7"}}
FIRST_STEPS, GROWTH, RUNGS = 100, 1.5, 12  # every side is scored after 100, 150, 225, … steps
PATIENCE = 3  # a peer is stopped at this multiple of our time, and the ratio is then an upper bound


@dataclass(frozen=True)
class Rung:
    steps: int
    seconds: float
    megabytes: float
    field: Field


@dataclass(frozen=True)
class Arrival:
    seconds: float
    megabytes: float
    reached: bool


def _goal(bench: Bench) -> tuple[float, int]:
    """The Feature-FD to reach, and the samples that measure it."""
    return (20.0, 2000) if bench.cuda else (80.0, 300)


def _budgets() -> list[int]:
    return [round(FIRST_STEPS * GROWTH**rung) for rung in range(RUNGS)]


def _ours(seed: int, bench: Bench) -> Iterator[Rung]:
    """The rate decays to the end of a run, so each budget is a run of its own."""
    prepare(bench.device)
    start = bench.inputs.teacher.reinitialised((seed,)).at(bench.speeds["tuned"])
    stream = TrainingStream(bench.inputs.splits.train, (seed,), bench.settings.trainer.batch_size)
    for steps in _budgets():
        module = FlowModule(start.clone(), seed=seed, **replace(bench.settings.teacher, steps=steps).options())
        yield Rung(steps, *bench.measure(partial(bench.fit, module, stream)), module.field)


def _theirs(options: dict[str, str], limit: float, seed: int, bench: Bench) -> Iterator[Rung]:
    torch.manual_seed(seed)
    model = UNetModel(dim=(1, 28, 28), num_channels=32, num_res_blocks=1, num_classes=10, class_cond=True, **options)
    model.to(bench.device)
    optimizer, matcher = torch.optim.Adam(model.parameters()), ConditionalFlowMatcher(sigma=0.0)
    pixels, labels = (part.to(bench.device) for part in bench.inputs.splits.train.read())

    def train(steps: int) -> None:
        for _ in range(steps):
            rows = torch.randint(len(pixels), (128,), device=bench.device)
            x1 = to_unit(pixels[rows])
            t, x, u = matcher.sample_location_and_conditional_flow(torch.randn_like(x1), x1)
            optimizer.zero_grad()
            (model(t, x, labels[rows]) - u).square().mean().backward()
            optimizer.step()

    def field(x: Tensor, t: Tensor, y: Tensor) -> Tensor:  # it has no dropout, so no mode to set
        return model(t, x, y)

    done, spent = 0, Timing()
    for steps in _budgets():
        while done < steps and sum(spent.seconds) < limit:
            chunk = min(steps - done, 100 if bench.cuda else 2)
            spent.add(*bench.measure(partial(train, chunk)))
            done += chunk
        yield Rung(done, sum(spent.seconds), spent.megabytes, field)
        if sum(spent.seconds) >= limit:
            return


def _scorer(bench: Bench) -> Callable[[Field], float]:
    splits, cache, device, samples = bench.inputs.splits, bench.inputs.cache, bench.device, _goal(bench)[1]
    classifier = cached_classifier(splits.train, 10, bench.settings.eval.classifier_steps, cache, device)
    extractor = Extractor("classifier", weights_digest(classifier.state_dict()), classifier.features, device)
    batch_size = 100 if bench.cuda else 10  # so that the peer's attention maps fit a CPU's cache
    judge = Judge(splits.train.shape, bench.inputs.space, {"classifier": extractor}, None, cache, batch_size, device)
    reference = judge.reference("classifier", splits.validation)
    draw = Draw((0,), samples, Sampling(16), splits.train.label_sequence(samples))
    return lambda field: reference.fd(judge.generate(field, draw, ["classifier"]).features["classifier"])


def _climb(name: str, ladder: Callable[[Bench], Iterator[Rung]], bench: Bench) -> Arrival:
    """Between the last two rungs, FD is taken to fall as a power of the time."""
    score, goal, before = _scorer(bench), _goal(bench)[0], None
    for rung in ladder(bench):
        fd = score(rung.field)
        print(f"  {name}: {rung.steps} steps, {rung.seconds:.0f} s, Feature-FD {fd:.1f}", flush=True)
        if fd <= goal:
            earlier_seconds, earlier_fd = before or (rung.seconds, math.inf)
            overshoot = math.log(goal / fd) / math.log(earlier_fd / fd)
            return Arrival(rung.seconds * (earlier_seconds / rung.seconds) ** overshoot, rung.megabytes, True)
        before = rung.seconds, fd
    return Arrival(rung.seconds, rung.megabytes, False)


def run(bench: Bench) -> None:
    timings, stopped = {name: Timing() for name in ("ours", *PEERS)}, set()
    for seed in range(bench.long_repeats):
        ours = bench.apart(partial(_climb, "ours", partial(_ours, seed)))
        if not ours.reached:
            raise SystemExit(f"We never reached Feature-FD {_goal(bench)[0]:g}.")
        timings["ours"].add(ours.seconds, ours.megabytes)
        for name, options in PEERS.items():
            theirs = bench.apart(partial(_climb, name, partial(_theirs, options, PATIENCE * ours.seconds, seed)))
            timings[name].add(theirs.seconds, theirs.megabytes)
            if not theirs.reached:
                stopped.add(name)
    for name in PEERS:
        bound = ", stopped short of it, so less than" if name in stopped else ""
        report(f"Time to Feature-FD {_goal(bench)[0]:g}, ours / {name}{bound}", timings["ours"], timings[name], "≤ 0.5")
