"""The `score` command: score images from any model against real ones, exactly as our runs' samples are scored."""

import logging
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from rfdistill.data.containers.files import ReadState
from rfdistill.data.containers.statistics import FeatureStatistics, read_statistics
from rfdistill.data.images import ImageSet
from rfdistill.data.pictures.samples import read_samples
from rfdistill.errors import require
from rfdistill.evaluation import against_statistics, extractors
from rfdistill.report import score_page
from rfdistill.results.files import SampleResults, read_sample_results, write_results
from rfdistill.results.protocol import DataProtocol, ReferenceProtocol, SampleProtocol
from rfdistill.results.rows import STATISTICS, Floor, SampleRow
from rfdistill.results.selection import flatten_config
from rfdistill.runs import directory, protocol
from rfdistill.runs.inputs import (
    JUDGE_WEIGHTS,
    build_pixel_evaluator,
    load_extractors,
    load_run_splits,
    resolve_feature_names,
)
from rfdistill.runs.job import Job
from rfdistill.runs.reference_set import ReferenceSet
from rfdistill.runtime import hardware
from rfdistill.runtime.launch import launch
from rfdistill.settings.commands import ScoreSettings
from rfdistill.settings.data import MIN_IMAGES, DataSettings, check_depth
from rfdistill.storage.cache import Cache
from rfdistill.storage.formats import FORMAT_VERSION

log = logging.getLogger(__name__)

_PREVIEW_IMAGES = 20
# These choose, read or compare real images, so they have no effect against statistics.
_REAL_IMAGE_KEYS = (
    *(
        f"data.{key}"
        for key in ("validation", "split_seed", "classes", "labels", "label_column", "bits", "range", "groups")
    ),
    *(f"eval.{key}" for key in ("against", "reference", "kid_subsets", "classifier_steps")),
)


def main(job: Job, settings: ScoreSettings) -> None:
    """Run the `score` command, in one process."""
    require((settings.trainer.devices or 1) == 1, "score runs in one process: leave trainer.devices unset.")
    check_depth("", settings.bits, settings.range)
    launch(partial(_score, job, settings), settings.trainer)


def _score(job: Job, settings: ScoreSettings, device: torch.device) -> None:
    """Score the images in `settings.samples` against real images or their statistics, and write and print the results.

    If `job.out` holds these results already, only print them.
    """
    precision = hardware.PrecisionConfig(hardware.choose_dtype(settings.trainer.precision, device))
    hardware.log_device(device, precision.dtype)
    options = extractors.ExtractorOptions(settings.eval.inception_weights, device, precision)
    if statistics := _find_statistics(job, settings):
        _score_against_statistics(job, settings, statistics, options)
    else:
        _score_against_images(job, settings, options)
    score_page.print_scores(read_sample_results(job.out), job.out)


def _score_against_images(job: Job, settings: ScoreSettings, options: extractors.ExtractorOptions) -> None:
    """Write the samples' FD, KID, precision and recall against the real images of `settings.data`, and the floors."""
    cache, device = Cache(Path(settings.cache)), options.device
    splits = load_run_splits(settings.data, cache, job.out)
    require(splits.train.holds_images, "score reads images, and the data holds none: use evaluate on a run.")
    channels, *size = splits.train.shape
    samples, notes = _read_samples(settings, replace(settings.data, channels=channels, image_size=size))
    features = resolve_feature_names(settings, splits)
    pretrained = load_extractors(features, splits, options)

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
    with directory.open_run_directory(job, identity, splits=splits.file_content) as folder:
        if not folder.is_finished:
            needs_classifier = "classifier" in features
            evaluator = build_pixel_evaluator(splits, pretrained, needs_classifier, settings.eval, cache, device)
            labels = splits.train.make_label_sequence(len(samples))
            reference_set = ReferenceSet(splits, settings.eval, features, len(samples), labels, evaluator, folder)

            rows = [_compute_row(samples, floor, reference_set, settings.calls) for floor in reference_set.floors]
            sample_protocol = SampleProtocol(
                **protocol.common_protocol_fields(settings, splits, options.precision.dtype, device),
                samples=_describe_samples(settings, samples),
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
            previews = {"samples": samples, "real": reference_set.floor_images(_PREVIEW_IMAGES)}
            _write_outputs(job, settings, folder.id, results, previews)


def _find_statistics(job: Job, settings: ScoreSettings) -> FeatureStatistics | None:
    """Return the statistics that data.root names, or None if the samples are to be scored against images.

    A file that holds both, as ADM's do, gives its images only if the user typed eval.against.
    """
    if settings.data.root is None:
        return None
    statistics = read_statistics(Path(settings.data.root), ReadState.from_settings(settings.data))
    if statistics is None or (statistics.images and "eval.against" in job.user_keys):
        return None
    way_out = ", or add eval.against=test to score against the file's images" if statistics.images else ""
    for key in job.user_keys:
        require(
            key not in _REAL_IMAGE_KEYS,
            f"{key} has no effect against the statistics in {statistics.path}: leave it out{way_out}.",
        )
    return statistics


def _score_against_statistics(
    job: Job, settings: ScoreSettings, statistics: FeatureStatistics, options: extractors.ExtractorOptions
) -> None:
    """Write the samples' FD against `statistics`. The scores that need real images are left None."""
    name = against_statistics.choose_features(statistics, settings.eval.features)
    dimensions = len(statistics.mean)
    log.info("Data: the mean and covariance of %d features in %s, taken to be %s's.", dimensions, statistics.path, name)
    samples, notes = _read_samples(settings, settings.data)
    extractor = extractors.load_pretrained_extractor(name, options)
    against_statistics.check_dimensions(statistics, name, extractor(samples[:1].read()[0]).shape[1])

    identity = {
        "eval.features": [name],
        JUDGE_WEIGHTS: {name: extractor.digest},
        "data (content)": statistics.digest,
        "samples (content)": samples.digest,
    }
    with directory.open_run_directory(job, identity) as folder:
        if folder.is_finished:
            return
        features = _extract_features(samples, extractor, settings.eval.batch_size)
        estimate = against_statistics.estimate_fd(features, statistics, options.device)
        row = SampleRow(
            method="samples",
            network_calls=settings.calls,
            features=name,
            features_digest=extractor.digest,
            is_fid=extractor.is_fid and against_statistics.could_be_rectified(statistics),
            samples=len(samples),
            reference=0,
            against=STATISTICS,
            fd=estimate.value,
            fd_stderr=estimate.noise_stderr,
            **dict.fromkeys(("fd_total_stderr", "fd_floor", "kid", "precision", "recall")),
        )
        warnings = against_statistics.list_warnings(statistics, extractor, len(samples))
        sample_protocol = SampleProtocol(
            **_describe_statistics(statistics, options),
            samples=_describe_samples(settings, samples),
            settings=identity,
            cautions=tuple(warnings),
        )
        results = SampleResults(
            format_version=FORMAT_VERSION,
            command="score",
            protocol=sample_protocol,
            rows=[row],
            floors=[],
            warnings=[*notes, *warnings],
        )
        _write_outputs(job, settings, folder.id, results, {"samples": samples})


def _describe_statistics(statistics: FeatureStatistics, options: extractors.ExtractorOptions) -> dict[str, Any]:
    """Return the protocol's fields for scores against `statistics`, which stand in for the data and the reference."""
    data = DataProtocol(
        name=statistics.path.name,
        digest=statistics.digest,
        shape=list(statistics.mean.shape),
        classes=None,
        splits={},
        split_rule="none: the file gives the mean and covariance of the real images' features",
        notes=[],
    )
    return {
        "data": data,
        "reference": ReferenceProtocol(split=STATISTICS, images=0, digest=statistics.digest),
        "uncertainty": "the standard error by the delta method covers the sampling noise, with the statistics as exact",
        "precision": {"networks": options.precision.dtype_name},
        "versions": hardware.package_versions("torch", "torchvision", "torch-fidelity", "timm"),
        "hardware": {"device": hardware.describe_device(options.device), "ranks": 1},
    }


def _read_samples(settings: ScoreSettings, data: DataSettings) -> tuple[ImageSet, list[str]]:
    """Read the samples at the size and channels in `data`, else their own. Return them, and notes for the user."""
    sample_settings = replace(
        data, name="folder", bits=settings.bits, range=settings.range, labels="none", label_column=None
    )
    samples = read_samples(Path(settings.samples), sample_settings, Cache(Path(settings.cache)))
    count, shape = len(samples.images), " × ".join(map(str, samples.images.shape))
    require(count >= MIN_IMAGES, f"{settings.samples} has {count} images: give {MIN_IMAGES} or more.")
    summary = f"Samples: {count:,} images in {settings.samples}, {shape} from {samples.depth}."
    log.info("%s", " ".join([summary, *samples.notes]))
    return samples.images, samples.notes


def _describe_samples(settings: ScoreSettings, samples: ImageSet) -> dict[str, str | int]:
    """Return the samples' file name, count and digest, for the protocol."""
    return {"name": Path(settings.samples).name, "images": len(samples), "digest": samples.digest}


def _extract_features(samples: ImageSet, extractor: extractors.FeatureExtractor, batch_size: int) -> torch.Tensor:
    """Return the features `[N, D]` of all samples, extracted in batches."""
    return torch.cat([extractor(pixels) for pixels in samples.iter_batches(batch_size)])


def _write_outputs(
    job: Job, settings: ScoreSettings, run_id: str, results: SampleResults, previews: dict[str, ImageSet]
) -> None:
    """Write the report, with the first images of each of `previews`, then results.json, and log the scores."""
    pixels = {name: images[:_PREVIEW_IMAGES].read()[0].numpy() for name, images in previews.items()}
    score_page.write_score_page(job.out, results, pixels)
    write_results(job.out, results)
    with job.open_tracker(settings.logger, run_id) as tracker:
        tracker.log_table("results", [row.model_dump() for row in results.rows])
        tracker.log_summary({"fd/samples": results.rows[0].fd, "fd/floor": results.rows[0].fd_floor})


def _compute_row(samples: ImageSet, floor: Floor, reference_set: ReferenceSet, calls: int | None) -> SampleRow:
    """Return the results row of `samples` (FD, KID, precision and recall) in the features that `floor` names.

    `calls` is the number of network calls that a sample took, if the user gave it.
    """
    evaluator, reference = reference_set.evaluator, reference_set.load_features(floor.features)
    features = _extract_features(samples, evaluator.extractors[floor.features], evaluator.batch_size)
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
