"""`score`: anybody's samples, by the protocol of our rows."""

import logging
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import torch

from rfdistill.data.folder.reading import read_all_images
from rfdistill.data.images import ImageSet
from rfdistill.data.sources import load_splits
from rfdistill.errors import require
from rfdistill.evaluation import extractors
from rfdistill.report import score_page
from rfdistill.results.files import SampleResults, read_sample_results, write_results
from rfdistill.results.protocol import SampleProtocol
from rfdistill.results.rows import Floor, SampleRow
from rfdistill.results.selection import flatten_config
from rfdistill.runs import directory, protocol
from rfdistill.runs.inputs import build_pixel_evaluator, resolve_feature_names
from rfdistill.runs.job import Job
from rfdistill.runs.reference_set import ReferenceSet
from rfdistill.runtime import hardware
from rfdistill.runtime.launch import launch
from rfdistill.settings.commands import ScoreSettings
from rfdistill.settings.data import MIN_IMAGES
from rfdistill.storage.cache import Cache
from rfdistill.storage.formats import FORMAT_VERSION

log = logging.getLogger(__name__)


def main(job: Job, settings: ScoreSettings) -> None:
    require((settings.trainer.devices or 1) == 1, "score runs in one process: leave trainer.devices unset.")
    launch(partial(_score, job, settings), settings.trainer)


def _score(job: Job, settings: ScoreSettings, device: torch.device) -> None:
    speed, cache = (
        hardware.PrecisionConfig(hardware.choose_dtype(settings.trainer.precision, device)),
        Cache(Path(settings.cache)),
    )
    hardware.log_device(device, speed.dtype)
    splits = load_splits(settings.data, cache)
    channels, *size = splits.train.shape
    given = {"bits": settings.bits, "range": settings.range, "labels": "none", "label_column": None}
    reading = replace(settings.data, name="folder", channels=channels, image_size=size, **given)  # type: ignore[arg-type]
    samples, notes = read_all_images(Path(settings.samples), reading, cache, but="grid.png")
    require(len(samples) >= MIN_IMAGES, f"{settings.samples} has {len(samples)} images: give {MIN_IMAGES} or more.")
    log.info("%s", " ".join([f"Samples: {len(samples):,} images in {settings.samples}.", *notes]))
    features = resolve_feature_names(settings, splits)
    options = extractors.ExtractorOptions(settings.eval.inception_weights, device, speed)
    pretrained = {name: extractors.load_pretrained(name, options) for name in features if name != "classifier"}

    scoring = {
        key: value for key, value in asdict(settings.eval).items() if key in ("against", "reference", "kid_subsets")
    }
    identity = {
        **flatten_config(scoring, "eval."),
        "eval.features": features,
        "eval.classifier_steps": settings.eval.classifier_steps,
        "data (content)": splits.to_record()["digest"],
        "samples (content)": samples.digest,
    }
    with directory.open_run_directory(job, identity) as folder:
        if not folder.is_finished:
            judge = build_pixel_evaluator(splits, pretrained, "classifier" in features, settings.eval, cache, device)
            labels = splits.train.label_sequence(len(samples))
            yardstick = ReferenceSet(splits, settings.eval, features, len(samples), labels, judge, folder)

            rows = [_row(samples, floor, yardstick, settings.calls) for floor in yardstick.floors]
            described = SampleProtocol(
                **protocol.common_protocol_fields(settings, splits, speed.dtype, device),
                samples={"name": Path(settings.samples).name, "images": len(samples), "digest": samples.digest},
                settings=identity,
                cautions=tuple(yardstick.size_warnings()),
            )
            found = {"rows": rows, "floors": yardstick.floors, "warnings": [*notes, *yardstick.all_warnings(True)]}
            results = SampleResults(format_version=FORMAT_VERSION, command="score", protocol=described, **found)  # type: ignore[arg-type]
            score_page.write_score_page(
                job.out,
                results,
                {"samples": samples[:20].read()[0].numpy(), "real": yardstick.floor_images(20).read()[0].numpy()},
            )
            write_results(job.out, results)
            with job.open_tracker(settings.logger, folder.id) as tracker:
                tracker.log_table("results", [row.model_dump() for row in rows])
                tracker.log_summary({"fd/samples": rows[0].fd, "fd/floor": rows[0].fd_floor})
    score_page.print_scores(read_sample_results(job.out), job.out)


def _row(samples: ImageSet, floor: Floor, yardstick: ReferenceSet, calls: int | None) -> SampleRow:
    judge, reference = yardstick.evaluator, yardstick.load_features(floor.features)
    features = torch.cat(
        [judge.extractors[floor.features](pixels) for pixels in samples.iter_batches(judge.batch_size)]
    )
    estimate = reference.estimate_fd(features, None)
    return SampleRow(
        method="samples",
        network_calls=calls,
        fd=estimate.value,
        fd_stderr=estimate.noise_stderr,
        fd_total_stderr=estimate.stderr,
        fd_floor=floor.fd,
        **reference.compute_kid_precision_recall(features, yardstick.settings.kid_subsets),
        **yardstick.row_fields(floor.features),
    )
