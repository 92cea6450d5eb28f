"""The teacher's settings: how to train one, or where to find one and how to call it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rfdistill.errors import require
from rfdistill.settings.checks import (
    MAX_STEPS,
    check_at_least,
    check_count,
    check_fraction,
    check_one_of,
    check_positive,
)
from rfdistill.settings.recipe import TrainingRecipe

CONVENTIONS = ("noise_to_data", "data_to_noise")
PREDICTIONS = ("velocity", "data", "noise", "negative_velocity", "v")
# The keys that mean nothing for a loaded teacher.
TRAINING_KEYS = tuple(f"teacher.{key}" for key in ("steps", "lr", "warmup", "decay", "ema", "optimizer", "zero_init"))


def is_hub_name(path: str) -> bool:
    """Say whether `path` is `owner/name` or `owner/name@revision`, with no folder `owner` here and no file's suffix."""
    is_file = Path(path).suffix in (".pt", ".pth", ".ckpt", ".bin", ".safetensors", ".tar")
    return (
        bool(re.fullmatch(r"\w[\w.-]*/\w[\w.-]*(@[\w.-]+)?", path)) and not is_file and not Path(path).parent.is_dir()
    )


@dataclass(frozen=True)
class NetworkSource:
    """What the user supplies to rebuild a network from a checkpoint that holds only weights.

    `network` is the class, or its name as `module:Name`, and `args` its constructor's arguments. `weights` says where
    in the checkpoint they are, and `call` is as `teacher.call`, or a function. `key` is the setting that messages name.
    """

    network: Any = None
    args: Any = None
    weights: str | None = None
    call: Any = None
    key: str = "teacher.network"


@dataclass(kw_only=True)
class TeacherSettings(TrainingRecipe):
    """The `teacher` section of the config: a model to load from `path`, or else the recipe to train one.

    `configs/base.yaml` explains each key.
    """

    path: str | None
    convention: str | None
    time_scale: float | None
    extra_classes: int
    check: bool
    conditional: bool
    network: str | None = None
    args: Any = None
    weights: str | None = None
    call: Any = None
    prediction: str | None = None
    min_gap: float | None = None
    pixels: Any = None
    null_class: Any = None
    label_dropout: float | None = None
    vae: str | None = None
    latent_scale: float | None = None
    zero_init: bool = False
    guidance_channels: int | None = None
    guidance_interval: list[float] | None = None
    guidance_per_step: bool | None = None
    schedule: str | None = None
    timesteps: int | None = None
    null_condition: str | None = None
    clip: float | None = None
    nfe: int | None = None
    options: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        """Raise `UserError`, naming the config key, for a value that is out of range or fits no other setting."""
        self.validate("teacher")
        check_at_least("teacher.extra_classes", self.extra_classes, 0)
        for key, choices in (("convention", CONVENTIONS), ("prediction", PREDICTIONS)):
            check_one_of(f"teacher.{key}", getattr(self, key) or choices[0], choices)
        for key in ("time_scale", "min_gap", "latent_scale"):
            if getattr(self, key) is not None:
                check_positive(f"teacher.{key}", getattr(self, key))
        check_count("teacher.nfe", self.nfe, 1, MAX_STEPS)
        check_at_least("teacher.clip", self.clip, 0)
        check_at_least("teacher.timesteps", self.timesteps, 2)
        check_at_least("teacher.guidance_channels", self.guidance_channels, 1)
        interval = self.guidance_interval
        require(
            interval is None or (len(interval) == 2 and 0 <= interval[0] < interval[1] <= 1),
            f"teacher.guidance_interval={interval} is no interval: give two rising times from 0 to 1, as [0.1,1].",
        )
        require(
            self.call is None or isinstance(self.call, list | str),
            f"teacher.call={self.call} is no call: give a list, as in [x,t,y], or a function, as in file.py:call.",
        )
        check_fraction("teacher.label_dropout", self.label_dropout or 0)
        require(
            self.null_class in (None, "none") or (type(self.null_class) is int and self.null_class >= 0),
            f"teacher.null_class={self.null_class} is no label: give its number, or none to call without labels.",
        )
        for key in ("network", "args", "weights", "call"):
            require(
                getattr(self, key) is None or self.path is not None,
                f"teacher.{key} describes a model of your own, and none is given: add teacher.path=CHECKPOINT.",
            )

    @property
    def source(self) -> NetworkSource:
        """Return the settings that say how to rebuild the teacher's network from its checkpoint."""
        return NetworkSource(self.network, self.args, self.weights, self.call)
