"""Networks with any mix of the habits that real ones have, as source files around one trained MLP.

Nothing here imports rfdistill. Whatever its habits, a network that is read rightly has the velocity of its `Trunk`.
"""

import random
import warnings
from dataclasses import dataclass

import torch
from support.user_networks import load_digit_tensors, train_flow
from torch import nn
from torch.nn.functional import silu

NULL = 10


class Trunk(nn.Module):
    """A flow model of digits. Its label 10, or no labels at all, means no class."""

    def __init__(self):
        super().__init__()
        self.first, self.middle, self.last = nn.Linear(64, 128), nn.Linear(128, 128), nn.Linear(192, 64)
        self.time, self.gate, self.label = nn.Linear(16, 128), nn.Linear(128, 64), nn.Embedding(11, 128)

    def block(self, hidden):
        return self.middle(hidden)

    def embed(self, y):
        return self.label(y)

    def velocity(self, x, t, y=None):
        angles = t[:, None] * torch.arange(1, 9)
        time = self.time(torch.cat([angles.sin(), angles.cos()], 1))
        label = self.label.weight[NULL] if y is None else self.embed(y)
        hidden = silu(self.block(silu(self.first(x.flatten(1)) + time + label)))
        return self.last(torch.cat([hidden, x.flatten(1) * self.gate(time)], 1)).view_as(x)


class Recompute(torch.autograd.Function):
    """Gradient checkpointing by hand, which asks for the gradients of the layer's weights whether they have any."""

    @staticmethod
    def forward(context, layer, hidden, *weights):
        context.layer, context.hidden, context.weights = layer, hidden, weights
        return layer(hidden)

    @staticmethod
    def backward(context, gradient):
        hidden = context.hidden.detach().requires_grad_()
        with torch.enable_grad():
            return None, *torch.autograd.grad(context.layer(hidden), [hidden, *context.weights], gradient)


def train_trunk(with_labels):
    """Return a `Trunk` that was trained on the digits, with their labels and a null class or without any."""
    images, labels = load_digit_tensors()
    torch.manual_seed(0)

    def call(module, x, t, y):
        return module.velocity(x, t, y if with_labels else None)

    return train_flow(Trunk(), call, 2 * images - 1, labels, steps=350, null_class=NULL)


# Each habit's source: how the network gets our time from its argument, and how its owner passes that argument.
TIMES = {
    "plain": ("{t}", "t"),
    "thousand": ("{t} / 1000", "t"),
    "backwards": ("1 - {t}", "t"),
    "column": ("{t}[:, 0]", "t[:, None]"),
    "table": ("self.grid[({t} * 500).long()]", "t"),
    "whole numbers": ("self.clock({t})[:, 0]", "t.round().long()"),
}
# Likewise for the labels, after the default of their argument.
LABELS = {
    "required": ("", "{y}", "condition"),
    "optional": ("=None", "{y}", "condition"),
    "dictionary": ("", "{y}.get('kind')", "{} if condition is None else {'kind': condition}"),
    "never trained": ("=None", "{y}", "None"),
    "absent": (None, "None", None),
}
# An optional argument's default and its right value, and what it makes of the velocity `f(y)`.
KNOBS = {
    "none": (None, None, "f(y)"),
    "guidance off": (0.0, 1.0, "torch.lerp(f(None), f(y), k)"),
    "guidance on": (4.0, 1.0, "torch.lerp(f(None), f(y), k)"),
    "drops labels": (0.5, 0.0, "f(y if y is None else torch.where(torch.rand(len(y)) < k, 10, y))"),
    "adds noise": (True, False, "f(y) + 0.3 * k * torch.randn_like(x)"),
    "unused": (None, None, "f(y) if k is None else f(y) + k.mean((1, 2))"),
}
OUTPUTS = {
    "plain": "v",
    "second of two": "(x.tanh(), v)",
    "dictionary": "{'features': x.flatten(1)[:, :7], 'prediction': v}",
    "variance after": "torch.cat([v, torch.zeros_like(v)], 1)",
    "variance before": "torch.cat([torch.ones_like(v), v], 1)",
}
LAYERS = {
    "plain": "pass",
    "weight norm": "self.middle = nn.utils.weight_norm(self.middle)",
    "tied": "self.again = self.middle",
    "lock": "self.lock = threading.Lock()",
    "recomputes": "self.block = self.recompute",
}
_NAMES = ("x", "t", "y", "a", "b", "labels", "noise_labels", "time", "context", "z", "sigma", "cond", "w", "inputs")

_SOURCE = """import threading

import torch
from support.habits import Recompute, Trunk
from torch import nn


class Net(Trunk):
    def __init__(self):
        super().__init__()
        self.register_buffer("grid", (torch.arange(500) + 0.5) / 500, persistent=False)
        self.clock = nn.Embedding.from_pretrained(torch.linspace(0, 1, 400)[:, None])
        {layers}

    def recompute(self, hidden):
        return Recompute.apply(self.middle, hidden, *self.middle.parameters())

    def forward(self, {parameters}):
        k, x, t, y, gap = {knob}, {image}, {time}, {labels}, {gap}
        f = lambda y: self.velocity(x, t, y)
        v = {sign}({velocity})
        return {output}


def call(module, x, t, condition):
    return module({arguments})
"""


@dataclass(frozen=True)
class Habits:
    """A choice from each table above. `names` are those of the image, time, labels, knob and second time.

    `order` sorts those five in the signature. With a `second_time`, the network is right when both are equal.
    """

    time: str = "plain"
    labels: str = "required"
    knob: str = "none"
    output: str = "plain"
    layers: str = "plain"
    second_time: bool = False
    names: tuple = ("x", "t", "y", "knob", "r")
    order: tuple = (0, 1, 2, 3, 4)

    @classmethod
    def draw(cls, seed):
        """Return a random mix, with random names in a random order."""
        draw = random.Random(seed)
        choices = [draw.choice(list(table)) for table in (TIMES, LABELS, KNOBS, OUTPUTS, LAYERS)]
        return cls(*choices, draw.random() < 0.2, tuple(draw.sample(_NAMES, 5)), tuple(draw.sample(range(5), 5)))

    @property
    def has_labels(self):
        return self.labels not in ("never trained", "absent")

    def write(self, folder, trunk):
        """Write `net.py`, with the class `Net` and its owner's function `call`, and `net.pt` with `trunk`'s weights."""
        source = self._build_source()
        (folder / "net.py").write_text(source)
        exec(source, namespace := {})
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            net = namespace["Net"]()
        state = trunk.state_dict()
        if self.layers == "weight norm":
            weight = state.pop("middle.weight")
            state |= {"middle.weight_v": weight, "middle.weight_g": weight.norm(dim=1, keepdim=True)}
        net.load_state_dict(state, strict=False)
        torch.save(net.state_dict(), folder / "net.pt")

    def _build_source(self):
        x, t, y, knob, second = self.names
        (read_time, pass_time), (label_default, read_labels, pass_labels) = TIMES[self.time], LABELS[self.labels]
        knob_default, knob_value, velocity = KNOBS[self.knob]
        # Each argument's name, its default, and what its owner passes.
        arguments = [
            (x, "", "x"),
            (t, "", pass_time),
            (y, label_default, pass_labels),
            (knob, None if self.knob == "none" else f"={knob_default}", knob_value),
            (second, "" if self.second_time else None, pass_time),
        ]
        arguments = [arguments[index] for index in self.order if arguments[index][1] is not None]
        arguments.sort(key=lambda argument: argument[1] != "")
        time, gap = read_time.format(t=t), f"{read_time.format(t=t)} - ({read_time.format(t=second)})"
        return _SOURCE.format(
            layers=LAYERS[self.layers],
            parameters=", ".join(name + default for name, default, _ in arguments),
            knob="None" if self.knob == "none" else knob,
            image=x,
            time=time,
            gap=gap if self.second_time else 0,
            labels=read_labels.format(y=y),
            sign="-" if self.time == "backwards" else "",
            velocity=f"({velocity}) + gap.view(-1, 1, 1, 1) * x.flip(-1)" if self.second_time else velocity,
            output=OUTPUTS[self.output],
            arguments=", ".join(f"{name}={value}" for name, _, value in arguments),
        )
