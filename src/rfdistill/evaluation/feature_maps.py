"""Pretrained networks as differentiable maps from images to the feature maps of their first stages, for training."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from rfdistill.errors import UserError, summarize_error
from rfdistill.evaluation.extractors import DINOV2
from rfdistill.runtime.hardware import PrecisionConfig
from rfdistill.storage.formats import weights_digest

_STRIDES = range(4, 17)  # of the stages that are used: the stem knows little, and the last stage only the classes
_DINOV2_BLOCKS = (3, 6, 9)
_DINOV2_PATCH = 14
_SIDES = 64, 224  # the least and the most that images are enlarged to by default

_Backbone = tuple[nn.Module, Callable[[Tensor], Sequence[Tensor]], Sequence[float], Sequence[float]]


@dataclass(frozen=True, eq=False)
class FeatureMaps:
    """Maps float images in [−1, 1] to some stages' feature maps `[B, C, H, W]`, with gradients.

    The images are resized to `side`, and normalised by `mean` and `std`, for `stages`. `digest` identifies its weights.
    """

    digest: str
    stages: Callable[[Tensor], Sequence[Tensor]]
    side: int
    mean: Tensor
    std: Tensor
    dtype: torch.dtype

    def __call__(self, images: Tensor) -> Sequence[Tensor]:
        """Return the feature maps of grey or colour `images` `[B, C, H, W]`."""
        if images.shape[2:] != (size := (self.side, self.side)):
            images = interpolate(images, size, mode="bicubic", antialias=max(images.shape[2:]) > self.side)
        normalized = ((images + 1) / 2 - self.mean) / self.std
        return self.stages(normalized.to(self.dtype, memory_format=torch.channels_last))


def with_default_side(name: str, image_shape: tuple[int, ...]) -> str:
    """Return `name` with a side, as `dinov2@56`. Unless it has one, that is about twice the images' own."""
    if "@" in name:
        return name
    side = min(max(2 * max(image_shape[1:]), _SIDES[0]), _SIDES[1])
    return f"{name}@{side - side % _DINOV2_PATCH if name == 'dinov2' else side}"


def load_feature_maps(
    name: str, device: torch.device, precision: PrecisionConfig, is_deep: bool = False
) -> FeatureMaps:
    """Load the frozen network `dinov2@<side>` or `timm/<name>@<side>`, or raise a `UserError` if it does not run.

    A timm network that `is_deep` gives the stages one later, which see whole objects.
    """
    model_name, _, side = name.partition("@")
    try:
        model, stages, mean, std = _load_dinov2() if model_name == "dinov2" else _load_timm(model_name, is_deep)
        digest = weights_digest(model.state_dict())
        model.requires_grad_(False).eval().to(device, precision.dtype, memory_format=torch.channels_last)  # type: ignore[call-overload]
        moments = (torch.tensor(values, device=device)[:, None, None] for values in (mean, std))
        maps = FeatureMaps(digest, stages, int(side), next(moments), next(moments), precision.dtype)
        maps(torch.zeros(1, 3, 8, 8, device=device))  # fail now if it cannot take images of this size
    except Exception as error:  # the hub's clients raise many kinds
        raise UserError(
            f"The features {name} could not be loaded for matching ({summarize_error(error)}): check the name, "
            "the side and the connection, or set improve.features=own to match in the teacher's hidden layers."
        ) from error
    return maps


def _load_timm(name: str, is_deep: bool) -> _Backbone:
    """Load a timm model without the layers after its last used stage. Return it, its stages and its normalisation."""
    import timm

    name = name.removeprefix("timm/")
    with torch.device("meta"):
        strides = timm.create_model(name, features_only=True).feature_info.reduction()
    used = [
        index - len(strides) for index, stride in enumerate(strides) if (stride // 2 if is_deep else stride) in _STRIDES
    ]
    model = timm.create_model(name, pretrained=True, features_only=True, out_indices=used)
    config = timm.data.resolve_model_data_config(model)

    def run_stages(x: Tensor) -> list[Tensor]:
        """Return the stages' outputs, channels first."""
        is_channels_last = getattr(model, "output_fmt", None) == "NHWC"
        return [output.movedim(-1, 1) if is_channels_last else output for output in model(x)]

    return model, run_stages, config["mean"], config["std"]


def _load_dinov2() -> _Backbone:
    """Load DINOv2 without the blocks after the last used one. Return it, its stages and its normalisation."""
    from transformers import AutoImageProcessor, AutoModel, utils

    utils.logging.disable_progress_bar()
    model, config = AutoModel.from_pretrained(DINOV2), AutoImageProcessor.from_pretrained(DINOV2)
    del model.encoder.layer[max(_DINOV2_BLOCKS) :]

    def run_stages(x: Tensor) -> list[Tensor]:
        """Return the patch tokens after some of the blocks, laid out as the image is."""
        states = model(pixel_values=x, output_hidden_states=True).hidden_states
        return [states[block][:, 1:].mT.unflatten(2, (x.shape[2] // _DINOV2_PATCH, -1)) for block in _DINOV2_BLOCKS]

    return model, run_stages, config.image_mean, config.image_std
