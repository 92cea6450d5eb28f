"""Refusing settings that the user typed but that would have no effect."""

from collections.abc import Iterator, Sequence
from typing import Any

from rfdistill.errors import UserError
from rfdistill.settings.data import DRAWN_SOURCES
from rfdistill.settings.teacher import TRAINING_KEYS

Rule = tuple[tuple[str, ...], str]  # keys that have no effect, nor has any key under them, and the reason

_TEACHER_TRAINING_KEYS = (*TRAINING_KEYS, "teacher.conditional")
_TRAINER_KEYS = (
    "trainer.batch_size",
    "trainer.accumulate",
    "trainer.clip",
    "trainer.checkpoint_seconds",
    "trainer.profiler",
)
_EXPERIMENT_COMMANDS = ("run", "train", "improve", "probe", "score")


def refuse_unused_settings(command: str, typed_keys: Sequence[str], values: dict[str, Any]) -> None:
    """Raise `UserError` if a key that the user typed has no effect on `command` with the config `values`."""
    for unused_keys, reason in _iter_unused_keys(command, values):
        for key in typed_keys:
            if any(f"{key}.".startswith(f"{unused}.") for unused in unused_keys):
                raise UserError(f"{key} has no effect {reason}.")


def _iter_unused_keys(command: str, values: dict[str, Any]) -> Iterator[Rule]:
    """Yield each group of keys that has no effect on `command` with the config `values`, and the reason to print."""
    if values.get("logger", {}).get("name", "wandb") != "wandb":
        yield tuple(f"logger.{key}" for key in values["logger"] if key != "name"), "without logger=wandb"
    if command not in _EXPERIMENT_COMMANDS:
        return
    teacher, evaluation = values["teacher"], values["eval"]
    if command == "score":
        unused = ("teacher", "student", "mixing", "network", "family", "scale", "seed", "callbacks", "data.flips")
        sampling = tuple(
            f"eval.{key}" for key in ("nfe", "sampler", "shift", "start", "guidance", "samples", "methods", "metric")
        )
        yield (*unused, *sampling, *_TRAINER_KEYS), "in score, which trains and samples nothing: leave it out"
    elif command != "run":
        student_keys = ("student", "mixing.bins", "mixing.grid", "mixing.checks", "eval.methods")
        yield student_keys, f"in {command}, which has no pure-distilled student: it needs rfdistill run"
    if teacher["path"] is None:
        yield ("teacher.check",), "on a teacher that is trained here: it needs teacher.path"
    else:
        yield (
            (*_TEACHER_TRAINING_KEYS, "network"),
            "on a loaded teacher, which is not trained: leave it out, or else teacher.path",
        )
    if values["data"]["name"] != "prompts":
        yield ("teacher.options",), "without data=prompts"
    if values["data"]["name"] in DRAWN_SOURCES:
        yield ("eval.against",), "where the teacher's own samples stand in for data"
    if teacher.get("guidance_interval") is None:
        yield ("teacher.guidance_per_step",), "without teacher.guidance_interval"
    if values["data"]["name"] != "folder" and command != "score":  # in score they limit the samples too
        yield ("data.max_pixels", "data.max_bytes"), "on a built-in data set: it needs data=folder"
    if values["data"]["name"] in ("fashion_mnist", "cifar10"):
        yield ("data.split_seed",), "on a data set with official splits: it needs data=digits or data=folder"
    if command != "improve":
        yield ("teacher.nfe", "eval.metric_margin"), f"in {command}, which has no verdict: it needs rfdistill improve"
    elif values["improve"]["corrections"]:
        yield ("improve.stages",), "beside improve.corrections, which names the stages: leave one of them out"
    if "inception" not in (evaluation["features"] or ()):
        yield ("eval.inception_weights",), "without Inception features: it needs eval.features=[inception]"
