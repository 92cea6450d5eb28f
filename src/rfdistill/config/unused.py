"""Settings that a user typed, and that would have no effect."""

from collections.abc import Iterator, Sequence
from typing import Any

from rfdistill.settings.improve import DIRECTIONS
from rfdistill.settings.teacher import TRAINING_KEYS

Rule = tuple[tuple[str, ...], str]  # keys, with all that lies under them, and what they would need

_RECIPE = (*TRAINING_KEYS, "teacher.conditional")
_TRAINING = (
    "trainer.batch_size",
    "trainer.accumulate",
    "trainer.clip",
    "trainer.checkpoint_seconds",
    "trainer.profiler",
)
_EXPERIMENTS = ("run", "train", "improve", "probe", "score")


def find_unused_settings(command: str, typed: Sequence[str], values: dict[str, Any]) -> list[str]:
    """A message for each of the `typed` keys that is."""
    return [
        f"{key} has no effect {reason}."
        for keys, reason in _rules(command, values)
        for key in typed
        if any(f"{key}.".startswith(f"{own}.") for own in keys)
    ]


def enable_directions(values: dict[str, Any], typed: Sequence[str]) -> None:
    """They run when any of their settings is given, which would otherwise have no effect."""
    own = tuple(f"improve.{key}" for key in ("short", "self_sample", "fold", "search_trials", "own_samples"))
    if isinstance(values.get("improve"), dict) and any(key.startswith(own) for key in typed):
        values["improve"]["directions"] = values["improve"].get("directions") or list(DIRECTIONS)


def _rules(command: str, values: dict[str, Any]) -> Iterator[Rule]:
    if values.get("logger", {}).get("name", "wandb") != "wandb":
        yield tuple(f"logger.{key}" for key in values["logger"] if key != "name"), "without logger=wandb"
    if command not in _EXPERIMENTS:
        return
    teacher, scoring = values["teacher"], values["eval"]
    if command == "score":
        unused = ("teacher", "student", "mixing", "network", "family", "scale", "seed", "callbacks", "data.flips")
        sampling = tuple(f"eval.{key}" for key in ("nfe", "sampler", "shift", "guidance", "samples", "methods"))
        yield (*unused, *sampling, *_TRAINING), "in score, which trains and samples nothing: leave it out"
    elif command != "run":
        only = ("student", "mixing.bins", "mixing.grid", "mixing.checks", "eval.methods")
        yield only, f"in {command}, which has no pure-distilled student: it needs rfdistill run"
    if teacher["path"] is None:
        yield ("teacher.check",), "on a teacher that is trained here: it needs teacher.path"
    else:
        yield (*_RECIPE, "network"), "on a loaded teacher, which is not trained: leave it out, or else teacher.path"
    if values["data"]["name"] != "folder":
        yield ("data.max_pixels", "data.max_bytes"), "on a built-in data set: it needs data=folder"
    if values["data"]["name"] in ("fashion_mnist", "cifar10"):
        yield ("data.split_seed",), "on a data set with official splits: it needs data=digits or data=folder"
    for name in set(DIRECTIONS) - set((values.get("improve") or {}).get("directions") or DIRECTIONS):
        yield (f"improve.{name}",), f"without that direction: add {name} to improve.directions"
    features = [*(scoring["features"] or ()), (values.get("improve") or {}).get("features")]
    if "inception" not in features:
        yield ("eval.inception_weights",), "without Inception features: it needs eval.features=[inception]"
