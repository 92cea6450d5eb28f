"""The stage `matching`: gradient descent on FD itself, through the sampler, in features that are no judge's.

After the FD loss (arXiv 2604.28190).
"""

import logging
from collections.abc import Sequence
from functools import partial
from statistics import fmean, geometric_mean

import torch
from torch import Tensor, nn

from rfdistill.data.images import ImageSet
from rfdistill.data.space import Space
from rfdistill.errors import UserError, describe_user_error, require
from rfdistill.evaluation.energy import ENERGY_WEIGHT, build_energy_features, compute_energy_scores
from rfdistill.evaluation.extractors import check_extractor_name
from rfdistill.evaluation.feature_maps import load_feature_maps, with_default_side
from rfdistill.flow.conditions import Conditions
from rfdistill.flow.path import Interpolant
from rfdistill.flow.sampling import Sampling
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import PrecisionConfig
from rfdistill.runtime.imports import import_object
from rfdistill.settings.experiment import names_code
from rfdistill.settings.improve import TEACHER_FEATURES
from rfdistill.stages.given_features import FeatureFunction, GivenFeatures
from rfdistill.stages.model import Model
from rfdistill.stages.moments import RunningMoments
from rfdistill.stages.paths import Paths
from rfdistill.stages.stage import Stage, StageData
from rfdistill.stages.teacher_features import LayerStatistics
from rfdistill.storage.formats import json_digest

log = logging.getLogger(__name__)

_RESNET50, _CONVNEXT = "timm/resnet50.a1_in1k", "timm/convnext_tiny.fb_in22k"
# By channels. Alone, a network of colour photographs lets grey pictures drift in what it does not see.
_DEFAULT_FEATURES = {1: [_RESNET50, TEACHER_FEATURES], 3: [_RESNET50, _CONVNEXT]}
_MIN_PICTURE_SIDE = 16  # a smaller image holds nothing that a network of photographs knows
_JUDGES_ONLY = ("classifier", "inception", "values", "sliced")  # they take stored samples, and so give no gradient
# The own features have moments that lag, and so take shorter steps. Both kinds together take the mean.
_STEP_SIZE, _STEP_SIZE_IN_OWN_FEATURES = 0.07, 0.017
_MIN_INITIAL_SAMPLES = 32


class Matching(Stage):
    """Fine-tunes a network so that the features of its samples get the mean and covariance of real examples'.

    A step's gradient uses the running moments of the steps before it, so ranks and accumulation change nothing.
    Moments do not see a sample's conditions, so for a model with some, the energy score joins the loss.

    Args:
        features: What to match in: any of `timm/<name>`, `dinov2`, `own` (the teacher's hidden layers), and functions,
            or their names as `file.py:name`. A function maps images in [−1, 1], or values, to features `[B, D]` or maps
            `[B, C, H, W]`, with gradients. By default, ResNet-50 and ConvNeXt for colour pictures, ResNet-50 and
            `own` for grey ones, and `own` for all else.
        yields_to_paths: Whether it is passed over after `Paths`, for a model with conditions that makes no images. With
            one example for each condition, and no pretrained features, the teacher is the better guide there.
    """

    share = 2.0
    optimizer = "muon"
    momentum = 0.5  # more would add to the lag of the moments

    def __init__(
        self,
        features: str | FeatureFunction | Sequence[str | FeatureFunction] | None = None,
        yields_to_paths: bool = False,
    ) -> None:
        super().__init__()
        self.yields_to_paths = yields_to_paths
        self.features = [features] if isinstance(features, str) or callable(features) else list(features or ())
        self._functions: dict[str, FeatureFunction | None] = {}  # by name, with None for the teacher's own

    def find_obstacle(
        self, sampling: Sampling, is_sampler_free: bool, examples: ImageSet, earlier: Sequence[Stage]
    ) -> str | None:
        """Return why the budget is better spent on an earlier stage, or None."""
        has_only_teacher = examples.conditions and not examples.holds_images and not self.features
        if self.yields_to_paths and has_only_teacher and any(isinstance(stage, Paths) for stage in earlier):
            return "the teacher's samples say more of each condition than its one example does"
        return None

    def load_features(
        self, examples: ImageSet, device: torch.device, precision: PrecisionConfig
    ) -> dict[str, str | None]:
        """Load the features that were named, or those that suit the `examples`, and return their digests by name."""
        is_picture = examples.holds_images and min(examples.shape[1:]) >= _MIN_PICTURE_SIDE
        default = _DEFAULT_FEATURES.get(examples.shape[0]) if is_picture else None
        digests: dict[str, str | None] = {}
        for entry in self.features or default or [TEACHER_FEATURES]:
            name = entry if isinstance(entry, str) else f":{getattr(entry, '__name__', type(entry).__name__)}"
            require(
                name not in _JUDGES_ONLY,
                f"Matching cannot train on {name}, which is only a judge: name it in eval.features, and list own, "
                "dinov2, timm/<name> or a function of yours in improve.features.",
            )
            if name == TEACHER_FEATURES:
                self._functions[name] = digests[name] = None
            elif names_code(name):
                function = import_object(entry, "improve.features") if isinstance(entry, str) else entry
                _check_function(name, function, examples[:2].read_points()[0].to(device))
                name = f":{name.rpartition(':')[2]}"  # without its file, which may move
                self._functions[name], digests[name] = function, None
            else:
                check_extractor_name(name)
                require(
                    examples.holds_images, f"{name} needs images, and the samples are none: unset improve.features."
                )
                name, is_second = with_default_side(name, examples.shape), any(digests.values())
                maps = load_feature_maps(name, device, precision, is_deep=is_second)  # so that the two see other scales
                self._functions[name], digests[name] = maps, maps.digest
        sizes = {_STEP_SIZE if function else _STEP_SIZE_IN_OWN_FEATURES for function in self._functions.values()}
        self.step_size = geometric_mean(sizes)
        return digests

    @torch.no_grad()
    def prepare(self, model: Model, data: StageData) -> None:
        """Fit each feature space to real examples, once for a run, and measure the moments of the model's samples."""
        self._extractors = self._build_extractors(data.teacher, data.space, data.examples.shape)
        by_extractor = [
            data.load_or_fit(f"components/{json_digest(name)}", partial(_fit_components, extractor, data))
            for name, extractor in zip(self._functions, self._extractors, strict=True)
        ]
        self._components = [components for spaces in by_extractor for components in spaces]
        self._weights = [
            1 / len(spaces) / len(by_extractor) for spaces in by_extractor for _ in spaces
        ]  # alike by extractor
        self._energy_features = build_energy_features(data.examples, data.space, data.streams.device)

        def sample() -> tuple[list[Tensor], float]:
            """Return each space's features `[B, rows, D]` of enough samples for a covariance, and their energy."""
            loaded, rows_each = Model(model.network, model.sampling), map(len, self._embed(next(data.iter_points(1))))
            count = max(len(c["variances"]) // rows for c, rows in zip(self._components, rows_each, strict=True))
            spaces, energies = [], []
            for batch in data.iter_batches("moments", max(count, _MIN_INITIAL_SAMPLES)):
                samples, energy = self._sample_with_energy(loaded, batch)
                spaces.append([rows.cpu().unflatten(0, (len(samples), -1)) for rows in self._embed(samples)])
                energies.append(float(energy))
            return [torch.cat(pieces) for pieces in zip(*spaces, strict=True)], fmean(energies)

        spaces, self._initial_energy = ranks.run_on_rank_zero(sample)
        self._moments = [
            RunningMoments(rows.flatten(0, 1), components["variances"], rows.shape[1] * data.batch_size)
            for rows, components in zip(spaces, self._components, strict=True)
        ]
        self.moments = nn.ModuleList(self._moments)  # so that checkpoints hold them

    def loss(self, model: Model, batch: Interpolant) -> Tensor:
        """Sample from the batch's noise, and return a loss whose value is the mean FD over the spaces.

        Its gradient is that of each score's relative change, so that none counts more for its scale.
        """
        samples, energy = self._sample_with_energy(model, batch)
        parts = [moments.compute_loss(rows) for moments, rows in zip(self._moments, self._embed(samples), strict=True)]
        fds, halves = (torch.stack(values) for values in zip(*parts, strict=True))
        changes = (2 * halves / fds.clamp(min=1e-6)).unbind()
        surrogate = torch.stack([w * change for w, change in zip(self._weights, changes, strict=True)]).sum()
        surrogate = surrogate + ENERGY_WEIGHT * energy / max(self._initial_energy, 1e-6)
        return surrogate - surrogate.detach() + fds.mean()

    def end_step(self) -> None:
        """Update the running moments of the samples' features."""
        for moments in self._moments:
            moments.update()

    def compute_trial_loss(self, model: Model, teacher: Model, space: Space, noise: Tensor) -> Tensor:
        """Return a loss through the sampler and all features."""
        samples = model.sample(noise, model.network.make_stand_in(noise))
        extractors = self._build_extractors(teacher, space, noise.shape[1:])
        return torch.stack([rows.sum() for extract in extractors for rows in extract(samples)]).sum()

    def _sample_with_energy(self, model: Model, batch: Interpolant) -> tuple[Tensor, Tensor]:
        """Return samples from the batch's noise, two for each condition, and their energy score, or 0 without any."""
        if not isinstance(batch.labels, Conditions):
            return model.sample(batch.noise, batch.labels), batch.x.new_zeros(())
        noise = torch.cat([batch.noise, torch.randn_like(batch.x[: len(batch.x) % 2])])
        samples = model.sample(noise, batch.labels[torch.arange(len(noise), device=noise.device) // 2 * 2])
        pairs, real = self._energy_features(samples).unflatten(0, (-1, 2)), self._energy_features(batch.real[::2])
        return samples, compute_energy_scores(pairs, real).mean()

    def _build_extractors(
        self, teacher: Model, space: Space, shape: tuple[int, ...]
    ) -> list[GivenFeatures | LayerStatistics]:
        """Return an extractor for each of the loaded features."""
        return [
            GivenFeatures(function, space) if function else LayerStatistics.from_teacher(teacher.network, space, shape)
            for function in self._functions.values()
        ]

    def _embed(self, x: Tensor) -> list[Tensor]:
        """Return the rows `[N, D]` of the points `x` in each space, where real examples have mean 0."""
        with torch.autocast(x.device.type, enabled=False):
            spaces = zip((rows for extract in self._extractors for rows in extract(x)), self._components, strict=True)
            return [(rows - components["centre"]) @ components["projection"] for rows, components in spaces]


def _fit_components(extractor: GivenFeatures | LayerStatistics, data: StageData) -> list[dict[str, Tensor]]:
    """Return the principal components of each of the extractor's spaces, over real examples."""
    if isinstance(extractor, LayerStatistics):
        log.info("The own features are from %s.", extractor.describe_layers())
    return extractor.fit_components(data.iter_points(data.fitted_examples))


def _check_function(name: str, function: FeatureFunction, samples: Tensor) -> None:
    """Raise `UserError` unless the user's `function` maps real `samples` to features, with gradients."""
    advice = "give a differentiable function from a tensor [B, ...] to features [B, D]."
    try:
        with torch.enable_grad():
            outputs = function(samples.requires_grad_())
        has_gradients = all(output.requires_grad for output in ([outputs] if isinstance(outputs, Tensor) else outputs))
    except Exception as error:  # a user's code can raise anything
        raise UserError(f"The features {name} fail on real samples ({describe_user_error(error)}): {advice}") from error
    require(has_gradients, f"The features {name} have no gradient: {advice}")
