"""Feature-FD against training time on Fashion-MNIST, for us and for torchcfm.

torchcfm gets the U-Net and recipe of its conditional MNIST example (32 channels, one block a level, Adam at its default
rate, batch 128, σ = 0), with and without its minibatch optimal transport. That U-Net attends over all 28 × 28 pixels,
which is most of its cost on a CPU, so here it attends at 7 × 7 only. It trains in the same precision as we do. All are
scored alike, and that is not timed.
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
from scripts.bench.harness import Bench
from scripts.bench.teacher import trained

GOAL, PATIENCE = 10.0, 3  # we train until this Feature-FD, and torchcfm for this multiple of our time
SAMPLING = Sampling(16, "multistep")
OURS = (50, 150, 450, 1200, 2400, 4800)  # steps; the rate decays, so each is a run of its own
THEIRS = (1 / 8, 1 / 4, 1 / 2, 1)  # of its time
PEERS = {"torchcfm": False, "torchcfm, minibatch OT": True}
FIGURE = Path("runs/race.png")

Curve = list[tuple[float, float]]  # seconds and Feature-FD


class _Peer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.unet = UNetModel((1, 28, 28), 32, 1, num_classes=10, class_cond=True, attention_resolutions="7")

    def forward(self, x: torch.Tensor, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return self.unet(t, x, y)


def _interpolants(x0: torch.Tensor, x1: torch.Tensor, y: torch.Tensor, transport: bool) -> tuple[torch.Tensor, ...]:
    if not transport:
        return *ConditionalFlowMatcher(sigma=0.0).sample_location_and_conditional_flow(x0, x1), y
    matcher = ExactOptimalTransportConditionalFlowMatcher(sigma=0.0)
    t, x, u, _, y = matcher.guided_sample_location_and_conditional_flow(x0, x1, y1=y)
    return t, x, u, y


def _ours(bench: Bench, seed: int) -> Curve:
    curve: Curve = []
    for steps in OURS:
        found = trained(bench, steps, seed, SAMPLING)
        curve.append((found.seconds, found.fd))
        if found.fd <= GOAL:
            break
    return curve


def _theirs(name: str, limit: float, seed: int, bench: Bench) -> Curve:
    tune_process(bench.device)
    torch.manual_seed(seed)
    np.random.seed(seed)  # its transport plan draws from NumPy
    model = _Peer().to(bench.device)
    optimizer, speed = torch.optim.Adam(model.parameters()), bench.speeds["tuned"]
    pixels, labels = (part.to(bench.device) for part in bench.inputs.splits.train.read())

    def train() -> None:
        for _ in range(100 if bench.cuda else 2):
            rows = torch.randint(len(pixels), (128,), device=bench.device)
            x1 = normalize_pixels(pixels[rows])
            t, x, u, y = _interpolants(torch.randn_like(x1), x1, labels[rows], PEERS[name])
            optimizer.zero_grad()
            with speed.autocast(bench.device):
                velocity = model(x, t, y)
            (velocity - u).square().mean().backward()
            optimizer.step()

    curve, spent = [], 0.0
    for share in THEIRS:
        while spent < share * limit:
            spent += bench.measure(train)[0]
        curve.append((spent, bench.fd(as_network(model).bind_input((1, 28, 28), 10).clone().freeze(), SAMPLING)))
        print(f"  {name}: {spent:.0f} s, Feature-FD {curve[-1][1]:.2f}", flush=True)
    return curve


def _arrival(curve: Curve, level: float) -> float:
    """Between two points FD falls as a power of the time. Above the first, its time is an upper bound."""
    seconds, best = np.log([point[0] for point in curve]), np.log(list(accumulate((p[1] for p in curve), min)))
    return float(np.exp(np.interp(-np.log(level), -best, seconds, right=np.inf)))


def run(bench: Bench) -> None:
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "Training time (s)", "ylabel": "Feature-FD"})
    for seed in range(bench.long_repeats):
        ours = _ours(bench, seed)
        limit = PATIENCE * min(_arrival(ours, GOAL), ours[-1][0])
        peers = {name: bench.apart(partial(_theirs, name, limit, seed)) for name in PEERS}
        first = min(curve[0][1] for curve in peers.values())  # above it, an upper bound would flatter us
        for level in sorted((fd for curve in peers.values() for _, fd in curve if fd <= first), reverse=True):
            ratio = _arrival(ours, level) / min(_arrival(curve, level) for curve in peers.values())
            print(f"Time to Feature-FD {level:.1f}, ours / the faster torchcfm's: {ratio:.2f}", flush=True)
        for colour, (name, curve) in enumerate({"rfdistill": ours, **peers}.items()):
            axes.loglog(*zip(*curve, strict=True), "o-", color=f"C{colour}", label=None if seed else name)
    axes.legend()
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=130)
    print(f"The curves are in {FIGURE}.")
