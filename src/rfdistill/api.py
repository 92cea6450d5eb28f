"""`rfdistill.improve`: the `improve` command as a Python function, for a network that is already in memory."""

import inspect
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor, nn

from rfdistill.commands import improve as command
from rfdistill.config.compose import compose_config
from rfdistill.config.convert import to_settings
from rfdistill.data.in_memory import write_examples
from rfdistill.errors import UserError, require
from rfdistill.evaluation.user_metric import Metric
from rfdistill.flow.fields import get_rules
from rfdistill.flow.gaussian_start import GaussianStart
from rfdistill.flow.sampling import Sampling
from rfdistill.improvement.continuation import raise_budget
from rfdistill.improvement.inputs import build_stages, prepare_inputs
from rfdistill.models.call import CallFunction, mark_conditions
from rfdistill.models.copying import copy_module
from rfdistill.models.exported import FlowModel, load_model, read_start
from rfdistill.models.formats import folders, in_memory
from rfdistill.models.formats.text_pipeline import PromptProcessors
from rfdistill.models.lora import merge_adapter
from rfdistill.models.network import Network
from rfdistill.models.teacher import LoadedModel
from rfdistill.report.verdict import describe_results
from rfdistill.results.files import read_results
from rfdistill.results.selection import flatten_config
from rfdistill.runs.directory import RunDirectory
from rfdistill.runs.finish import OUTCOME_STAGE, Outcome
from rfdistill.runs.inputs import RunInputs
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import execute_run
from rfdistill.runtime import console
from rfdistill.runtime.devices import should_use_cuda
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.stages import Stage
from rfdistill.storage import atomic


@dataclass(frozen=True)
class Improvement:
    """The result of `rfdistill.improve`: a network, the sampler to use it with, and its scores.

    Attributes:
        network: A new module of the class that came in, called in the same way. Unless `accepted`, it has the
            weights that came in.
        accepted: Whether training beat the best sampler for your weights at the same calls, on validation data.
        rows: The scores on test images, as in results.json: one dictionary for each method, sampler and feature
            extractor. `fd` is the Fréchet distance, for which lower is better. `method` is `original` (your
            weights and sampler), `teacher` and `best_sampler` (your weights at the new calls), `improved`,
            or `finetune` (the control).
        sampling: How to sample `network`, as `sample` does: `nfe` steps of `sampler`, with `shift`, `guidance`, `start`
            and any fitted `solver`. Its `times` are the steps' ends, from noise at 0 to data at 1. The scores hold for
            this sampling only.
        verdict: The outcome in words, then what training added, then any advice, each on a line.
        start: If `sampling.start` is above 0, `start(noise, sampling.start, labels)` gives the points that the first
            step takes, on the CPU.
        model: The network with its sampling, as `load_model` returns it.
        outcome: The result against `original`: "better", "as_good", "worse", or "unknown" if the samples cannot tell.
        pipeline: For a text-to-image pipeline, a new one around `network`. Call it with the steps and guidance of
            `sampling`.

    Example:
        `improve` returns one. This one is made by hand, to show how to read it.

        >>> from torch import nn
        >>> from rfdistill import Improvement
        >>> from rfdistill.flow.sampling import Sampling
        >>> rows = [{"method": "best_sampler", "fd": 8.0}, {"method": "improved", "fd": 4.0}]
        >>> result = Improvement(nn.Identity(), True, rows, Sampling(nfe=2, shift=3.0), verdict="FD is halved.")
        >>> {row["method"]: row["fd"] for row in result.rows}
        {'best_sampler': 8.0, 'improved': 4.0}
        >>> result.sampling.sampler, result.sampling.times
        ('euler', [0.0, 0.25, 1.0])
    """

    network: nn.Module
    accepted: bool
    rows: list[dict[str, Any]]
    sampling: Sampling
    verdict: str
    start: GaussianStart | None = None
    model: FlowModel | None = None
    outcome: str | None = None
    pipeline: Any = None

    def sample(
        self, n: int, labels: Sequence[int] | None = None, seed: int = 0, conditions: Mapping[str, Any] | None = None
    ) -> Tensor:
        """Generate `n` images with the sampling that the network was made for.

        Args:
            n: How many images, at least 1.
            labels: Class indices, repeated to length `n`. By default, every class in turn.
            seed: Seeds the noise.
            conditions: For a network that takes them, a tensor for each, whose rows are repeated to length `n`.

        Returns:
            uint8 images `[n, C, H, W]`, or floats if the network makes no images, on the CPU.

        Raises:
            UserError: If the labels or conditions do not fit the model, or this result holds no `model`.

        Example:
            >>> import rfdistill
            >>> model = rfdistill.load_model("runs/demo/model")
            >>> rfdistill.Improvement(nn.Identity(), True, [], model.sampling, "", model=model).sample(2).shape
            torch.Size([2, 1, 8, 8])
        """
        if self.model is None:
            raise UserError("This result holds no model to sample: use one that rfdistill.improve returned.")
        return self.model.sample(n, labels=labels, seed=seed, conditions=conditions)


def improve(
    network: Any,
    images: Any = None,
    labels: Any = None,
    nfe: int | str = 4,
    out: str | PathLike[str] | None = None,
    *,
    budget: int | str | None = None,
    metric: Metric | str | None = None,
    stages: Sequence[Stage] | None = None,
    control: bool | None = None,
    curve: Sequence[int] | None = None,
    corrections: Sequence[str] | None = None,
    sampler: str | None = None,
    shift: float | None = None,
    guidance: float | None = None,
    samples: int | None = None,
    seed: int | None = None,
    call: Sequence[str] | CallFunction | str | None = None,
    convention: str | None = None,
    time_scale: float | None = None,
    prediction: str | None = None,
    pixels: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
    null_class: int | str | None = None,
    **settings: Any,
) -> Improvement:
    """Fine-tune a copy of a flow matching network, so that it gives better samples in `nfe` steps.

    This is the `rfdistill improve` command, in one process. It finds the network's best sampler, trains stages, and
    keeps them only if the samples get better beyond noise on validation data. Then it says whether the result is as
    good as the network under the sampler that you run today, whose steps `teacher={"nfe": 20}` gives. This procedure
    is ours, not the paper's. It prints its progress, the verdict and the scores.

    A keyword that is None takes the command's default. Those from `call` to `null_class` describe the network: unset,
    they are worked out from its error on a few real batches.

    Args:
        network: The trained model: a diffusers network, or a module that takes noisy samples, times and perhaps
            labels or conditions. It is left as it is. Or a text-to-image pipeline of diffusers.
        images: Real images like those that it was trained on: a tensor or array, the path of a folder or archive,
            or a Dataset of samples, (sample, label), (sample, {"argument": tensor}) or dictionaries. Samples need not
            be images. They are split into training, validation and test images. With None, its own samples stand
            in, whose `shape=` it may need. For a pipeline, a list of prompts or their file.
        labels: A class for each image, if `images` has none. With a path for `images`, the path of a table.
        nfe: The number of sampler steps to make the network for. An Euler step without guidance is one network call.
            "auto" finds the fewest that are as good as the original.
        out: A run directory to keep, with the report. The same call then continues an interrupted run, and with a
            larger `budget` a finished one. By default, nothing is kept.
        budget: The compute to spend: forward passes of one image, as 175_000, or a time, as "20min". By default,
            it trains while validation improves, for at most half an hour. The final scoring is extra.
        metric: Your own score, which then decides: a function `(sample, seed)` that returns a number for each of its
            trials, higher for better. `sample(noise, conditions)` gives the samples of the model under test.
        stages: What to train, in order, as `[Paths(), Mine()]`: see `rfdistill.stages`.
        control: Whether to also train the original on for the same compute, as a comparison. It takes as long again.
            By default, False.
        curve: Other numbers of network calls to score the original at, for the report's figure. By default none.
        corrections: The short way to name our stages: any of "directions" (step away from weaker models), "solver" (fit
            the sampler's coefficients), "paths" (land on the many-step paths) and "matching" (lower the FD itself).
        sampler: "euler", "heun", "midpoint" or "multistep", if you cannot change yours. By default, one is chosen or
            fitted, with a Gaussian start.
        shift: The shift of the time grid, as in diffusers: above 1, steps crowd towards the noise.
            Unless `sampler` is set, it is only where the search starts.
        guidance: The scale of classifier-free guidance. By default 1, which is none.
        samples: How many images to generate for each final score.
        seed: The seed of the noise and the batches. By default, 0.
        call: The arguments of `network.forward` in order, as ["t", "x", "y", "guidance:1.0"]. Or a function
            `(module, x, t, condition)` that returns the network's output: `condition` is the labels, a dictionary of
            conditions or None, and `t` the time as `convention` and `time_scale` define it.
        convention: "noise_to_data" if the network's time 0 is noise, or "data_to_noise" if it is data.
        time_scale: What a time in [0, 1] is multiplied by before the network sees it, such as 1 or 1000.
        prediction: What the network returns: "velocity", "data", "noise" or "negative_velocity".
        pixels: The network's values for black and white, as [-1, 1] or [0, 1], or {"mean": [...], "std": [...]}.
        null_class: The label that means no class, or "none" if the network is then called without labels.
        **settings: Any other setting that `rfdistill improve --help` lists, without its section, as
            `accelerator="cpu"` or `lora=16`, or by section, as `eval={"features": ["dinov2"]}`, which sets the judges.

    Returns:
        An `Improvement`, with the new network, the sampler to use it with, and the scores.

    Raises:
        rfdistill.errors.UserError: If a setting is unknown, out of range or without effect, the budget is too small,
            the images cannot be read, the network's convention cannot be worked out, or `out` holds another run.

    Example:
        These sizes only show the call. For a real gain, leave `budget`, `samples` and `eval` unset.

        >>> from diffusers import UNet2DModel
        >>> from sklearn.datasets import load_digits
        >>> import rfdistill
        >>> network = UNet2DModel.from_pretrained("runs/demo/teacher")  # as `make demo` leaves it
        >>> digits = load_digits()
        >>> result = rfdistill.improve(
        ...     network,
        ...     digits.images[:600] / 16,
        ...     digits.target[:600],
        ...     nfe=1,
        ...     budget=3000,
        ...     samples=32,
        ...     eval={"features": ["classifier"], "classifier_steps": 20},
        ... )  # doctest: +ELLIPSIS
        Against the original: ...
        Report: ...report.html
        >>> type(result.network).__name__, result.sampling.nfe
        ('UNet2DModel', 1)
        >>> {row["method"] for row in result.rows} >= {"original", "best_sampler", "improved"}
        True
    """
    is_pipeline = hasattr(network, "components") and hasattr(network, "save_pretrained")
    require(
        isinstance(network, nn.Module) or is_pipeline,
        f"network is a {type(network).__name__}: give the nn.Module itself.",
    )
    keywords = {
        "budget": budget,
        "eval.metric": metric if isinstance(metric, str) else None,
        "stages": None if stages is None else [_describe_stage(stage) for stage in stages],
        "control": control,
        "curve": curve,
        "corrections": corrections,
        "sampler": sampler,
        "shift": shift,
        "guidance": guidance,
        "eval.samples": samples,
        "seed": seed,
        "convention": convention,
        "time_scale": time_scale,
        "prediction": prediction,
        "pixels": pixels,
        "null_class": null_class,
    }
    settings |= {name: value for name, value in keywords.items() if value is not None}
    if isinstance(settings.get("teacher"), Mapping):
        settings["teacher"] = dict(settings["teacher"])
        call = settings["teacher"].pop("call", None) if call is None else call
    with TemporaryDirectory() as scratch, console.temporary_logging(), torch.random.fork_rng(devices=[]):
        folder = Path(scratch, "run") if out is None else Path(out).expanduser()
        fixed: dict[str, Any] = {"eval.nfe": nfe, "out": str(folder), "teacher.path": "memory"}
        kind = "prompts" if is_pipeline else "none" if images is None else "folder"
        if is_pipeline:
            fixed["teacher.path"] = str(Path(scratch, "pipeline"))
            network.save_pretrained(fixed["teacher.path"])
        data_settings = _prepare_data(network, images, labels, settings, Path(scratch), kind)
        values = compose_config("improve", [f"data={kind}", "logger=csv"], fixed, settings | data_settings)
        if not is_pipeline:
            values["teacher"]["path"] = None  # it was set so that the settings for training a teacher are refused
        call, values["teacher"]["call"] = call or values["teacher"]["call"], None
        if out is None and "cache" not in settings:
            values["cache"] = str(Path(scratch, "cache"))
        experiment = to_settings(ExperimentSettings, values)
        require(
            (experiment.trainer.devices or 1) == 1, "rfdistill.improve runs in one process: use the command for more."
        )
        device = _choose_device(network, experiment.trainer.accelerator)
        model = None
        if not is_pipeline:
            teacher = in_memory.copy_as_network(network, mark_conditions(call, experiment.data.conditions or ()))
            model = LoadedModel(teacher.to_device(device), {}, LoadedModel.load(None, experiment.teacher, device).vae)
        user_keys = (*flatten_config(settings), *(f"eval.{key}" for key in settings if key in values["eval"]))
        job = Job("improve", values, folder, user_keys=user_keys)
        assert experiment.improve is not None
        chosen = build_stages(experiment.improve) if stages is None else list(stages)

        def prepare(settings: ExperimentSettings, inputs: RunInputs) -> RunInputs:
            return prepare_inputs(chosen, settings, replace(inputs, metric=metric) if callable(metric) else inputs)

        with torch.enable_grad():
            recipe = partial(command.improve_and_report, chosen)
            execute_run(job, experiment, recipe, prepare, device, model, raise_budget)

        return _collect_result(folder, network, model.network if model else None, call, device)


def _collect_result(folder: Path, given: Any, teacher: Network | None, call: Any, device: torch.device) -> Improvement:
    """Return the finished run in `folder`, for the module that was `given` as `teacher`, or else for a pipeline."""
    results, pipeline = read_results(folder), None
    assert results.improve is not None
    if teacher is None:
        model = load_model(folder, device)
        processors = get_rules(model.field).processors
        assert isinstance(processors, PromptProcessors)
        pipeline, improved = processors.recorder.pipeline.to(device), processors.recorder.denoiser
    else:
        improved = copy_module(given)
        if weights := _find_improved_weights(folder):
            improved.load_state_dict(merge_adapter(folders.restore_network(weights, teacher)).module.state_dict())
        own_class = improved if "class" in teacher.adapter.architecture else None
        model = load_model(folder, device, network=own_class, call=call if teacher.call_function else None)
    return Improvement(
        network=improved,
        accepted=results.improve.accepted,
        rows=results.to_json_dict()["rows"],
        sampling=results.headline_rows()["improved"].sampling.as_applied(),
        verdict=describe_results(results),
        outcome=results.improve.outcome,
        start=read_start(folder / "model"),
        model=model,
        pipeline=pipeline,
    )


def _describe_stage(stage: Stage) -> dict[str, Any]:
    """Return the class and the plain attributes of `stage`, by which a restart knows it again."""
    plain = {
        k: v for k, v in getattr(stage, "__dict__", {}).items() if isinstance(v, str | int | float) and k != "training"
    }
    return {"_target_": type(stage).__qualname__, **plain}


def _find_improved_weights(folder: Path) -> Path | None:
    """Return where the finished run in `folder` keeps its improved network, or None if no weight has changed."""
    directory = RunDirectory(folder, id="")
    outcome = directory.load_stage(OUTCOME_STAGE, Outcome)
    assert outcome is not None
    (name,) = outcome.exported_method.weights
    return None if name == "teacher" else directory.network_path(name)


def _prepare_data(
    network: nn.Module, images: Any, labels: Any, settings: Mapping[str, Any], scratch: Path, kind: str
) -> dict[str, Any]:
    """Return the `data` settings that point to the images, after writing them to `scratch` if they are in memory."""
    if kind == "none":
        return {}
    if kind == "prompts" and not isinstance(images, str | PathLike):
        require(
            images is not None and all(isinstance(text, str) for text in images), "Give a pipeline a list of prompts."
        )
        atomic.write_text(
            file := scratch / "prompts.jsonl", "".join(json.dumps({"prompt": text}) + "\n" for text in images)
        )
        return {"data.root": str(file)}
    if not isinstance(images, str | PathLike):
        arguments = list(inspect.signature(network.forward).parameters)[2:]
        hints = {**settings, **settings.get("data", {})}
        written = write_examples(images, labels, scratch / "data", arguments, hints)
        return {f"data.{key}": value for key, value in written.items()}
    if labels is None:
        return {"data.root": str(images)}
    require(isinstance(labels, str | PathLike), "With a path for images, labels is a path too.")
    return {"data.root": str(images), "data.labels": str(labels)}


def _choose_device(network: Any, accelerator: str) -> torch.device:
    """Return the CPU, or, if `accelerator` calls for CUDA, the GPU that holds `network` or else the first one."""
    current = next(network.parameters()).device if isinstance(network, nn.Module) else network.device
    if not should_use_cuda(accelerator, "accelerator"):
        return torch.device("cpu")
    return current if current.type == "cuda" else torch.device("cuda", 0)
