"""Compares Feature-FD over training time on Fashion-MNIST between rfdistill and torchcfm.

torchcfm gets the U-Net and recipe of its conditional MNIST example (32 channels, one block a level, Adam at its default
learning rate, batch 128, σ = 0), with and without its minibatch optimal transport. That U-Net attends over all 28 × 28
pixels, which is most of its cost on a CPU, so here it attends at 7 × 7 only. Both libraries train in the same
precision. All models are scored alike, and that is not timed.
"""

from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn
from torchcfm.conditional_flow_matching import ConditionalFlowMatcher, ExactOptimalTransportConditionalFlowMatcher
from torchcfm.models.unet import UNetModel

from rfdistill.data.images import normalize_pixels
from rfdistill.flow.sampling import Sampling
from rfdistill.models.formats.in_memory import as_network
from rfdistill.runtime.hardware import tune_process
from scripts.bench.harness import Harness
from scripts.bench.teacher import train_and_score

TARGET_FD = 10.0  # rfdistill trains until it reaches this Feature-FD
TIME_MULTIPLE = 3  # torchcfm trains for this multiple of rfdistill's time
SAMPLING = Sampling(16, "multistep")
TRAINING_STEPS = (50, 150, 450, 1200, 2400, 4800)  # the learning rate decays, so each is a run of its own
TIME_SHARES = (1 / 8, 1 / 4, 1 / 2, 1)  # of its time limit, at which torchcfm is scored
USES_OPTIMAL_TRANSPORT = {"torchcfm": False, "torchcfm, minibatch OT": True}
FIGURE = Path("runs/race.png")

Curve = list[tuple[float, float]]  # seconds and Feature-FD


class _TorchcfmUNet(nn.Module):
    """torchcfm's class-conditional U-Net, wrapped to take its arguments in the order `(x, t, y)`."""

    def __init__(self) -> None:
        super().__init__()
        self.unet = UNetModel((1, 28, 28), 32, 1, num_classes=10, class_cond=True, attention_resolutions="7")

    def forward(self, x: torch.Tensor, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return self.unet(t, x, y)


def _draw_interpolants(
    x0: torch.Tensor, x1: torch.Tensor, y: torch.Tensor, transport: bool
) -> tuple[torch.Tensor, ...]:
    """Return torchcfm's times, points, target velocities and labels, paired by optimal transport if `transport`."""
    if not transport:
        return *ConditionalFlowMatcher(sigma=0.0).sample_location_and_conditional_flow(x0, x1), y
    matcher = ExactOptimalTransportConditionalFlowMatcher(sigma=0.0)
    t, x, u, _, y = matcher.guided_sample_location_and_conditional_flow(x0, x1, y1=y)
    return t, x, u, y


def _train_rfdistill(harness: Harness, seed: int) -> Curve:
    """Train ever longer teachers until one reaches the target FD, and return each one's seconds and Feature-FD."""
    curve: Curve = []
    for steps in TRAINING_STEPS:
        result = train_and_score(harness, steps, seed, SAMPLING)
        curve.append((result.seconds, result.fd))
        if result.fd <= TARGET_FD:
            break
    return curve


def _train_torchcfm(name: str, limit: float, seed: int, harness: Harness) -> Curve:
    """Train the named torchcfm variant for `limit` seconds, and return its seconds and Feature-FD along the way."""
    tune_process(harness.device)
    torch.manual_seed(seed)
    np.random.seed(seed)  # its transport plan draws from NumPy
    model = _TorchcfmUNet().to(harness.device)
    optimizer, precision = torch.optim.Adam(model.parameters()), harness.precisions["tuned"]
    pixels, labels = (part.to(harness.device) for part in harness.inputs.splits.train.read())

    def train_briefly() -> None:
        """Take a few optimiser steps: 100 on a GPU, and 2 on a CPU."""
        for _ in range(100 if harness.is_cuda else 2):
            rows = torch.randint(len(pixels), (128,), device=harness.device)
            x1 = normalize_pixels(pixels[rows])
            t, x, u, y = _draw_interpolants(torch.randn_like(x1), x1, labels[rows], USES_OPTIMAL_TRANSPORT[name])
            optimizer.zero_grad()
            with precision.autocast(harness.device):
                velocity = model(x, t, y)
            (velocity - u).square().mean().backward()
            optimizer.step()

    curve, spent = [], 0.0
    for share in TIME_SHARES:
        while spent < share * limit:
            spent += harness.measure(train_briefly)[0]
        snapshot = as_network(model).bind_input((1, 28, 28), 10).clone().freeze()
        curve.append((spent, harness.measure_fd(snapshot, SAMPLING)))
        print(f"  {name}: {spent:.0f} s, Feature-FD {curve[-1][1]:.2f}", flush=True)
    return curve


def _time_to_reach(curve: Curve, level: float) -> float:
    """Return the training seconds at which a curve's FD first falls to `level`, or infinity if it never does.

    Between two points, FD is taken to fall as a power of the time. Above the first point, its time is an upper bound.
    """
    log_seconds = np.log([seconds for seconds, _ in curve])
    best_so_far = list(accumulate((fd for _, fd in curve), min))
    return float(np.exp(np.interp(-np.log(level), -np.log(best_so_far), log_seconds, right=np.inf)))


def run(harness: Harness) -> None:
    """Train with both libraries, print the ratios of their times to equal Feature-FD, and save the curves."""
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "Training time (s)", "ylabel": "Feature-FD"})
    for seed in range(harness.long_repeats):
        rfdistill_curve = _train_rfdistill(harness, seed)
        limit = TIME_MULTIPLE * min(_time_to_reach(rfdistill_curve, TARGET_FD), rfdistill_curve[-1][0])
        baselines = {
            name: harness.run_in_subprocess(partial(_train_torchcfm, name, limit, seed))
            for name in USES_OPTIMAL_TRANSPORT
        }
        # Above this FD, torchcfm's time is only an upper bound, which would flatter rfdistill.
        highest = min(curve[0][1] for curve in baselines.values())
        for level in sorted((fd for curve in baselines.values() for _, fd in curve if fd <= highest), reverse=True):
            baseline_seconds = min(_time_to_reach(curve, level) for curve in baselines.values())
            ratio = _time_to_reach(rfdistill_curve, level) / baseline_seconds
            print(f"Time to Feature-FD {level:.1f}, ours / the faster torchcfm's: {ratio:.2f}", flush=True)
        for index, (name, curve) in enumerate({"rfdistill": rfdistill_curve, **baselines}.items()):
            axes.loglog(*zip(*curve, strict=True), "o-", color=f"C{index}", label=None if seed else name)
    axes.legend()
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=130)
    print(f"The curves are in {FIGURE}.")
