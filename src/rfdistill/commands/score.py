"""The `score` command: score images from any model against real ones, exactly as our runs' samples are scored."""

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

_PREVIEW_IMAGES = 20


def main(job: Job, settings: ScoreSettings) -> None:
    """Run the `score` command, in one process."""
    require((settings.trainer.devices or 1) == 1, "score runs in one process: leave trainer.devices unset.")
    launch(partial(_score, job, settings), settings.trainer)


def _score(job: Job, settings: ScoreSettings, device: torch.device) -> None:
    """Score the images in `settings.samples` against the reference images, and write and print the results.

    If `job.out` holds these results already, only print them.
    """
    precision = hardware.PrecisionConfig(hardware.choose_dtype(settings.trainer.precision, device))
    cache = Cache(Path(settings.cache))
    hardware.log_device(device, precision.dtype)
    splits = load_splits(settings.data, cache)
    channels, *size = splits.train.shape
    sample_settings = replace(
        settings.data,
        name="folder",
        channels=channels,
        image_size=size,
        bits=settings.bits,
        range=settings.range,
        labels="none",
        label_column=None,
    )
    samples, notes = read_all_images(Path(settings.samples), sample_settings, cache, exclude_name="grid.png")
    require(len(samples) >= MIN_IMAGES, f"{settings.samples} has {len(samples)} images: give {MIN_IMAGES} or more.")
    log.info("%s", " ".join([f"Samples: {len(samples):,} images in {settings.samples}.", *notes]))
    features = resolve_feature_names(settings, splits)
    options = extractors.ExtractorOptions(settings.eval.inception_weights, device, precision)
    pretrained = {
        name: extractors.load_pretrained_extractor(name, options) for name in features if name != "classifier"
    }

    eval_settings = {
        key: value for key, value in asdict(settings.eval).items() if key in ("against", "reference", "kid_subsets")
    }
    identity = {
        **flatten_config(eval_settings, "eval."),
        "eval.features": features,
        "eval.classifier_steps": settings.eval.classifier_steps,
        "data (content)": splits.to_record()["digest"],
        "samples (content)": samples.digest,
    }
    with directory.open_run_directory(job, identity) as folder:
        if not folder.is_finished:
            needs_classifier = "classifier" in features
            evaluator = build_pixel_evaluator(splits, pretrained, needs_classifier, settings.eval, cache, device)
            labels = splits.train.make_label_sequence(len(samples))
            reference_set = ReferenceSet(splits, settings.eval, features, len(samples), labels, evaluator, folder)

            rows = [_compute_row(samples, floor, reference_set, settings.calls) for floor in reference_set.floors]
            sample_protocol = SampleProtocol(
                **protocol.common_protocol_fields(settings, splits, precision.dtype, device),
                samples={"name": Path(settings.samples).name, "images": len(samples), "digest": samples.digest},
                settings=identity,
                cautions=tuple(reference_set.size_warnings()),
            )
            results = SampleResults(
                format_version=FORMAT_VERSION,
                command="score",
                protocol=sample_protocol,
                rows=rows,
                floors=reference_set.floors,
                warnings=[*notes, *reference_set.all_warnings(True)],
            )
            previews = {
                "samples": samples[:_PREVIEW_IMAGES].read()[0].numpy(),
                "real": reference_set.floor_images(_PREVIEW_IMAGES).read()[0].numpy(),
            }
            score_page.write_score_page(job.out, results, previews)
            write_results(job.out, results)
            with job.open_tracker(settings.logger, folder.id) as tracker:
                tracker.log_table("results", [row.model_dump() for row in rows])
                tracker.log_summary({"fd/samples": rows[0].fd, "fd/floor": rows[0].fd_floor})
    score_page.print_scores(read_sample_results(job.out), job.out)


def _compute_row(samples: ImageSet, floor: Floor, reference_set: ReferenceSet, calls: int | None) -> SampleRow:
    """Return the results row of `samples` (FD, KID, precision and recall) in the features that `floor` names.

    `calls` is the number of network calls that a sample took, if the user gave it.
    """
    evaluator, reference = reference_set.evaluator, reference_set.load_features(floor.features)
    extractor = evaluator.extractors[floor.features]
    features = torch.cat([extractor(pixels) for pixels in samples.iter_batches(evaluator.batch_size)])
    estimate = reference.estimate_fd(features, None)
    return SampleRow(
        method="samples",
        network_calls=calls,
        fd=estimate.value,
        fd_stderr=estimate.noise_stderr,
        fd_total_stderr=estimate.stderr,
        fd_floor=floor.fd,
        **reference.compute_kid_precision_recall(features, reference_set.settings.kid_subsets),
        **reference_set.row_fields(floor.features),
    )
