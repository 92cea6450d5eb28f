"""The teacher's own many-step samples, which stand in for data. They are drawn once, with their paths, and cached."""

import logging
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rfdistill.data.images import DrawnData, ImageSet, Splits
from rfdistill.data.prompts import divide_prompts, read_prompts
from rfdistill.data.space import Space, to_samples
from rfdistill.data.stored_rows import write_batches
from rfdistill.errors import require
from rfdistill.flow import keys
from rfdistill.flow.sampling import Sampling, count_teacher_steps, interpolate_path
from rfdistill.models.fingerprint import take_fingerprint
from rfdistill.models.network import Network
from rfdistill.models.prompted import load_conditions
from rfdistill.models.teacher import LoadedModel
from rfdistill.models.without_data import check_pixel_range
from rfdistill.runtime import ranks, signals
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.settings.improve import TIME_LIMIT, parse_budget
from rfdistill.storage import atomic
from rfdistill.storage.cache import Cache
from rfdistill.storage.formats import json_digest

log = logging.getLogger(__name__)

DRAWN = "data (drawn)"  # the key of a run's identity that has how many examples it drew
PATH_TIMES = np.linspace(0, 1, 13).tolist()  # at which a path is kept. The first holds its noise
_BUDGET_SHARE, _VALIDATION_SHARE = 0.4, 0.25
_WANTED_VALIDATION = 128  # with fewer, even a clear gain is seldom confirmed, so a small set gives up to half
_LEAST, _MOST, _WITHOUT_BUDGET = 64, 20_000, 4000  # training and validation examples together


@dataclass(frozen=True)
class _Drawer:
    """Draws examples of `teacher` under `sampling`, in batches of `batch_size`, and keeps them in `cache`."""

    teacher: Network
    space: Space
    shape: tuple[int, ...]
    sampling: Sampling
    batch_size: int
    cache: Cache
    key: Mapping[str, Any]

    def make_noise_key(self, name: str) -> keys.Key:
        return self.key["seed"], "drawn", name

    @torch.no_grad()
    def draw_part(self, name: str, blanks: ImageSet, rows: range) -> dict[str, Tensor]:
        """Return these `rows` of the split `name`: as the user would save them, as points, and with their paths."""
        device, part = self.teacher.device, blanks[rows.start : rows.stop]
        noise = keys.draw_noise(self.make_noise_key(name), rows, self.shape).to(device)
        labels = part.read_conditions() if part.conditions else part.read()[1]
        path = self.sampling.record_path(self.teacher, noise, None if labels is None else labels.to(device))
        require(path.isfinite().all(), "The teacher's samples have NaN or infinite values: try trainer.precision=32.")
        kept = torch.cat([noise[:, None], interpolate_path(self.sampling.times, path, PATH_TIMES[1:])], 1)
        drawn = {"pixels": to_samples(self.space, path[:, -1]), "latents": path[:, -1]}
        return {
            key: value.cpu() for key, value in (drawn | ({"paths": kept.half()} if name == "train" else {})).items()
        }

    def draw(self, name: str, blanks: ImageSet) -> ImageSet:
        """Return an example for the label or the conditions of each of `blanks`."""
        starts = range(0, len(blanks), self.batch_size)

        def build(folder: Path) -> None:
            log.info("Drawing %d %s examples at %s", len(blanks), name, self.sampling)
            files = {start: folder / f"{start}-{self.batch_size}.ckpt" for start in starts}
            for first in range(0, len(starts), ranks.get_world_size()):
                signals.raise_if_interrupted()
                for start in starts[first : first + ranks.get_world_size()][ranks.get_rank() :][:1]:
                    if not files[start].exists():
                        rows = range(start, min(start + self.batch_size, len(blanks)))
                        atomic.write_tensors(files[start], self.draw_part(name, blanks, rows))
                ranks.all_gather(None)  # in step, so that no rank waits long enough to time out
            parts = (torch.load(file, weights_only=True) for file in files.values())
            ranks.run_on_rank_zero(lambda: write_batches(folder, parts, len(blanks)))

        entry = self.cache.get_or_build("drawn", {**self.key, "split": name, "given": blanks.digest}, build)
        arrays = {file.stem: np.load(file, mmap_mode="r") for file in entry.glob("*.npy")}
        return replace(blanks, **arrays)


def draw_splits(
    model: LoadedModel,
    teacher: Network,
    space: Space,
    blanks: Splits,
    settings: ExperimentSettings,
    guidance: float,
    identity: Mapping[str, Any],
) -> Splits:
    """Return splits of the teacher's samples, shaped as `blanks` are. A run's `identity` keeps their sizes.

    Only the test split grows with the scoring's settings, so that `evaluate` can settle an outcome.
    """
    data, cache, classes = settings.data, Cache(Path(settings.cache).expanduser()), blanks.classes
    steps = count_teacher_steps(1 if settings.eval.is_nfe_auto else min(max(settings.eval.nfe), len(PATH_TIMES) - 1))
    sampling = teacher.adapter.get_own_sampling(teacher) or Sampling(steps, "multistep", model.shift or 1.0, guidance)
    prompts = read_prompts(Path(str(data.root)).expanduser(), data.samples) if data.name == "prompts" else []
    conditions = load_conditions(model, prompts, cache) if prompts else {}
    prompt_rows = divide_prompts(prompts, data.split_seed) if prompts else {}

    def list_blanks(name: str, count: int) -> ImageSet:
        """Return `count` examples without samples, which go through the classes or the split's prompts in turn."""
        labels = np.arange(count) % len(classes) if classes and teacher.is_conditional else None
        examples = ImageSet.from_arrays(np.zeros((count, 1), np.float32), labels)
        rows = np.resize(prompt_rows[name], count) if prompts else None
        return replace(examples, conditions=conditions, condition_rows=rows, group_ids=rows)

    shape = tuple(space.encode(blanks.train[:1].read()[0]).shape[1:])
    output = ranks.run_on_rank_zero(lambda: [f"{value:.3g}" for value in take_fingerprint(teacher, shape)[:16]])
    key = {"teacher": teacher.digest, "sampling": sampling.digest_fields(), "seed": data.split_seed, "shape": shape}
    key |= {"vae": model.vae and model.vae.digest, "prompts": json_digest(prompts), "classes": classes}
    drawer = _Drawer(teacher, space, shape, sampling, settings.eval.batch_size, cache, key | {"output": output})
    if settings.teacher.check and not identity:
        samples = drawer.draw_part("check", list_blanks("train", 4), range(4))["latents"]
        check_pixel_range(model, teacher, samples, settings.teacher.pixels is not None)
    sizes = identity.get(DRAWN) or ranks.run_on_rank_zero(
        lambda: _plan_sizes(settings, drawer, list_blanks("train", 8))
    )
    sizes = {**sizes, "test": max(sizes.get("test", 0), settings.eval.reference or settings.eval.samples)}
    parts = {name: drawer.draw(name, list_blanks(name, count)) for name, count in sizes.items()}
    held_out = f"by prompt, with data.split_seed={data.split_seed}" if prompts else "each has noise of its own"
    kept: dict[str, Any] = {name: part if model.vae else replace(part, latents=None) for name, part in parts.items()}
    splits = Splits(
        **kept,
        classes=classes if teacher.is_conditional else None,
        rule=held_out,
        source=f"the teacher's own samples, at {sampling}" + (f", for {len(prompts):,} prompts" if prompts else ""),
        drawn=DrawnData(
            json_digest([key | {"sampling": sampling.calls}, sizes["train"], sizes["validation"]]),
            sampling.calls,
            drawer.make_noise_key("validation"),
            prompts,
        ),
        is_test_given=True,
    )
    for line in splits.summarize():
        log.info("%s", line)
    return splits


def _plan_sizes(settings: ExperimentSettings, drawer: _Drawer, trial: ImageSet) -> dict[str, int]:
    """Return the sizes of the training and validation splits, which unless `data.count` is set follow the budget."""
    count, improve = settings.data.count, settings.improve
    if count is None and improve:
        unit, limit = parse_budget(improve.budget or f"{TIME_LIMIT}s")
        price: float = drawer.sampling.calls
        if unit == "seconds":
            for _ in range(2):  # the first warms up
                started = time.perf_counter()
                drawer.draw_part("trial", trial, range(len(trial)))
                price = (time.perf_counter() - started) / len(trial) / ranks.get_world_size()
        count = min(max(math.floor(_BUDGET_SHARE * limit / price), _LEAST), _MOST)
    count = count or _WITHOUT_BUDGET
    validation = settings.data.validation or min(
        max(round(_VALIDATION_SHARE * count), _WANTED_VALIDATION), count // 2, 2000
    )
    require(validation < count, f"data.validation={validation} leaves none of {count} examples: raise data.count.")
    return {"train": count - validation, "validation": validation}
