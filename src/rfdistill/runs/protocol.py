"""Building a run's identity (all that decides its numbers), and the protocol that is stored with its results."""

from dataclasses import asdict
from typing import Any

import torch

from rfdistill.data.images import Splits
from rfdistill.evaluation.user_metric import identify_metric
from rfdistill.results.protocol import DataProtocol, ReferenceProtocol, RunProtocol, TeacherProtocol
from rfdistill.results.selection import flatten_config
from rfdistill.runs.drawn_data import DRAWN
from rfdistill.runs.inputs import JUDGE_WEIGHTS, RunInputs
from rfdistill.runs.reference_set import select_reference_images
from rfdistill.runtime import hardware, ranks
from rfdistill.settings.experiment import OPERATIONAL_KEYS, ExperimentSettings
from rfdistill.settings.teacher import TRAINING_KEYS

# These may change when a run resumes: content digests stand in for those that decide its result.
_OPERATIONAL_KEYS = (
    *OPERATIONAL_KEYS,
    "data.root",
    "data.dataset",
    "data.labels",
    "data.samples",
    "data.conditions",
    "data.kind",
    "data.latents",
    "teacher.null_condition",
    "teacher.path",
    "teacher.check",
    "teacher.network",
    "teacher.args",
    "teacher.weights",
    "teacher.call",
    "teacher.vae",
    "eval.metric",
    "eval.inception_weights",
)
MATCHED_FEATURES = "improve.features (weights)"  # the key of the identity that names what matching trains on
_PACKAGES = ("torch", "torchvision", "lightning", "diffusers", "torch-fidelity", "timm")


def run_identity(command: str, settings: ExperimentSettings, inputs: RunInputs) -> dict[str, Any]:
    """Return all that decides a run's numbers: its settings by dotted key, and digests of its data and weights.

    Two starts with the same identity are one run, so the second may resume the first.
    """
    unused = [] if command == "run" else ["student"]
    if inputs.is_teacher_loaded:
        unused += ["network", *TRAINING_KEYS]
    ignored = tuple(f"{key}." for key in (*_OPERATIONAL_KEYS, *unused))
    values = {
        key: value for key, value in flatten_config(asdict(settings)).items() if not f"{key}.".startswith(ignored)
    }
    named = {name: extractor for name, extractor in inputs.pretrained.items() if name != inputs.added_judge}
    if inputs.matched:
        values[MATCHED_FEATURES] = inputs.matched
    if inputs.splits.drawn:
        values[DRAWN] = inputs.splits.sizes
    values["eval.metric (source)"] = inputs.metric and identify_metric(inputs.metric)
    return {
        **values,
        "data (content)": inputs.splits.to_record()["digest"],
        "teacher.path (content)": inputs.teacher.digest if inputs.is_teacher_loaded else None,
        "teacher.vae (content)": inputs.vae and inputs.vae.digest,
        JUDGE_WEIGHTS: {name: extractor.digest for name, extractor in named.items()},
    }


def common_protocol_fields(
    settings: ExperimentSettings, splits: Splits, dtype: torch.dtype, device: torch.device
) -> dict[str, Any]:
    """Return the protocol fields that a run and `score` share: data, reference images, metrics, software, hardware."""
    reference = select_reference_images(splits, settings.eval)
    risk_split = "labelled_test" if splits.labelled_test else "test"
    record = {**splits.to_record(), "notes": splits.notes, "depth": splits.depth, "test_risk_from": risk_split}
    return {
        "data": DataProtocol(name=settings.data.name, **record),
        "reference": ReferenceProtocol(split=settings.eval.against, images=len(reference), digest=reference.digest),
        "uncertainty": "standard errors by the delta method, for fixed networks: fd_stderr and fd_change_stderr cover "
        "the sampling noise; the others, which ± shows, also cover the choice of reference examples",
        "metrics": "precision and recall use three nearest neighbours in each row's features, where papers use VGG-16",
        "precision": {"networks": hardware.PrecisionConfig(dtype).dtype_name, "risk": "float32, summed in float64"},
        "versions": hardware.package_versions(*_PACKAGES),
        "hardware": {"device": hardware.describe_device(device), "ranks": ranks.get_world_size()},
    }


def build_protocol(command: str, settings: ExperimentSettings, inputs: RunInputs, device: torch.device) -> RunProtocol:
    """Build the `protocol` block of a run's results.json, which records how its scores were measured."""
    teacher = inputs.teacher
    reference = (
        "test examples" if settings.eval.against == "test" else "the training examples, validation ones included"
    )
    rounding = ", with samples rounded to 8 bits" if inputs.splits.train.holds_images else ""
    given = "the conditions of test examples" if teacher.conditioning else "labels"
    return RunProtocol(
        **common_protocol_fields(settings, inputs.splits, inputs.dtype, device),
        teacher=TeacherProtocol(
            origin="loaded" if inputs.is_teacher_loaded else "trained",
            parameters=sum(weight.numel() for weight in teacher.parameters()),
            conditional=teacher.is_conditional,
            network=type(teacher.module).__name__,
            conditions={name: list(shape) for name, shape in teacher.conditioning.shapes.items()}
            if teacher.conditioning
            else None,
            revision=inputs.revision,
            library=teacher.adapter.library,
            pipeline_options=teacher.adapter.architecture.get("options"),
            call_function=teacher.call_function,
            **teacher.describe_convention(),
        ),
        sampler=f"{inputs.samplings[0].sampler_label} on t = i/K{rounding}; all methods share their noise and {given}",
        ema="every trained network is scored by its EMA, with decay min(ema, (1 + step)/(10 + step))",
        selection=f"every choice is made on validation examples; scores use other noise, and {reference}",
        seeds={"run": settings.seed, "split": settings.data.split_seed},
        settings=run_identity(command, settings, inputs),
    )
