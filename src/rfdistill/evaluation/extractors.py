"""Pretrained feature extractors. Each takes the 8-bit images that a user would save."""

import pickle
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from inspect import signature
from pathlib import Path

import torch
from torch import Tensor, nn
from torchvision.transforms import InterpolationMode, v2

from rfdistill.errors import UserError, require, summarize_error
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.runtime.hardware import FLOAT32, PrecisionConfig, full_precision
from rfdistill.storage.formats import file_digest, weights_digest

DINOV2 = "facebook/dinov2-small"
INCEPTION_DIMENSIONS = 2048
_FID_WEIGHTS_SHA256 = "6726825d"  # the prefix that torch-fidelity's file is named for
_SMALL_SIDE = 64  # up to this, a whole batch's activations fit a CPU's cache

_HubModel = tuple[nn.Module, nn.Module, Callable[[Tensor], Tensor]]  # the model, its preprocessing, its forward pass


@dataclass(frozen=True)
class FeatureExtractor:
    """A callable that maps uint8 images `[B, C, H, W]` to float32 features `[B, D]` on the CPU.

    `digest` identifies its weights. `is_fid` says that the Fréchet distance in these features is the published FID.
    One that `is_small` takes whole batches on a CPU too. For samples that are no images, it takes their floats.
    """

    name: str
    digest: str
    network: Callable[[Tensor], Tensor]
    device: torch.device
    precision: PrecisionConfig = FLOAT32
    is_fid: bool = False
    is_small: bool = False
    reference_class: type[ReferenceFeatures] = ReferenceFeatures  # which measures the distance in these features

    @torch.no_grad()
    def __call__(self, pixels: Tensor) -> Tensor:
        """Return the features `[B, D]` of uint8 images, in float32 on the CPU."""
        # Enlarged images make large activations, and a CPU is faster while they fit its cache.
        batch_size = 16 if self.device.type == "cpu" and not self.is_small else len(pixels)
        with full_precision(), self.precision.autocast(self.device):
            return torch.cat([self.network(part.to(self.device)).float().cpu() for part in pixels.split(batch_size)])


@dataclass(frozen=True)
class ExtractorOptions:
    """How to load pretrained extractors: the path of a local Inception file if any, the device and the precision."""

    inception_weights: str | None
    device: torch.device
    precision: PrecisionConfig


def check_extractor_name(name: str) -> None:
    """Raise a `UserError` unless `name` has the form of a known feature extractor's name."""
    require(
        re.fullmatch(r"classifier|inception|(dinov2|[\w.-]+/[^@]+)(@[1-9]\d+)?", name),
        f"The features {name!r} are not known: use classifier, inception, dinov2, timm/<name> or the name of an image "
        "model of transformers. The last three may end in the side that they enlarge images to, as dinov2@56.",
    )


def load_pretrained_extractor(name: str, options: ExtractorOptions) -> FeatureExtractor:
    """Load the extractor `inception`, `dinov2`, `timm/<name>` or `<owner>/<name>`, perhaps with a size, as `@56`."""
    if name == "inception":
        return _load_inception(options)
    model, _, side = name.partition("@")
    load = partial(_load_transformers, DINOV2 if model == "dinov2" else model)
    load = partial(_load_timm, model.removeprefix("timm/")) if model.startswith("timm/") else load
    extractor = _build_hub_extractor(name, partial(load, int(side) if side else None), options)
    return replace(extractor, is_small=bool(side) and int(side) <= _SMALL_SIDE)


def _build_hub_extractor(name: str, load: Callable[[], _HubModel], options: ExtractorOptions) -> FeatureExtractor:
    """Build a feature extractor from the hub model that `load` returns, or raise a `UserError` if it does not run."""
    try:
        model, preprocess, embed = load()
        with torch.no_grad():  # fail now if the model cannot take images of this size
            model.eval()
            embed(preprocess(torch.zeros(1, 3, 8, 8, dtype=torch.uint8)))
    except Exception as error:  # the hub's clients raise many kinds
        raise UserError(
            f"The weights for the features {name} could not be loaded ({summarize_error(error)}): "
            "check the name, or load them once on a machine with internet that shares HF_HOME."
        ) from error
    digest = weights_digest(model.state_dict())
    model.eval().to(options.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    return FeatureExtractor(
        name, digest, lambda pixels: embed(preprocess(_to_rgb(pixels))), options.device, options.precision
    )


def _to_rgb(pixels: Tensor) -> Tensor:
    """Expand grey images to three channels, and lay them out channels-last."""
    return pixels.expand(-1, 3, -1, -1).contiguous(memory_format=torch.channels_last)


def _build_preprocessing(resize: int, crop: int, interpolation: str, mean: list[float], std: list[float]) -> nn.Module:
    """Return a transform that resizes uint8 images, crops their centre, and normalises them to float32."""
    resizing = v2.Resize(resize, InterpolationMode(interpolation), antialias=True)
    return v2.Compose([resizing, v2.CenterCrop(crop), v2.ToDtype(torch.float32, scale=True), v2.Normalize(mean, std)])


def _load_timm(name: str, side: int | None) -> _HubModel:
    """Load a pretrained timm model, its preprocessing and its forward pass. `side` overrides its image size."""
    import timm

    model = timm.create_model(name, pretrained=True, num_classes=0)
    config = timm.data.resolve_model_data_config(model)
    crop = config["input_size"][-1]
    resize = int(crop / config["crop_pct"])
    preprocess = _build_preprocessing(
        side or resize, side or crop, config["interpolation"], config["mean"], config["std"]
    )
    return model, preprocess, model


def _load_transformers(name: str, side: int | None) -> _HubModel:
    """Load a model of transformers, its preprocessing, and a forward pass to its class token or its mean feature."""
    from transformers import AutoImageProcessor, AutoModel, utils

    utils.logging.disable_progress_bar()
    utils.logging.set_verbosity_error()  # it would list the weights of the head, which is left out
    model = AutoModel.from_pretrained(name, use_safetensors=True, trust_remote_code=False)
    config = AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
    if hasattr(getattr(model, "pooler", None), "dense"):  # a classifier's checkpoint leaves it random
        model.pooler = None
    resize = config.size.get("shortest_edge") or config.size["height"]
    crop = config.crop_size["height"] if getattr(config, "do_center_crop", None) else resize
    preprocess = _build_preprocessing(side or resize, side or crop, "bicubic", config.image_mean, config.image_std)
    options = dict.fromkeys({"interpolate_pos_encoding"} & signature(model.forward).parameters.keys(), True)

    def embed(x: Tensor) -> Tensor:
        states = model(pixel_values=x, **options).last_hidden_state
        return states[:, 0] if states.ndim == 3 else states.mean((2, 3))

    return model, preprocess, embed


def _load_inception(options: ExtractorOptions) -> FeatureExtractor:
    """Load torch-fidelity's Inception as a feature extractor. It always runs in float32, as for published FIDs."""
    from torch_fidelity.feature_extractor_inceptionv3 import FeatureExtractorInceptionV3

    weights, device = options.inception_weights, options.device
    path = Path(weights).expanduser() if weights else _download_inception()
    require(path.is_file(), f"eval.inception_weights={path} is not a file: point it to the FID weights.")
    try:
        # torch-fidelity unpickles the file without restriction, so it must pass this first.
        torch.load(path, map_location="cpu", weights_only=True)
        model = FeatureExtractorInceptionV3("inception-v3-compat", ["2048"], str(path)).to(device)
    except (pickle.UnpicklingError, RuntimeError, EOFError, TypeError, KeyError, IndexError) as error:
        raise UserError(
            f"{path} is not a plain state dict of torch-fidelity's Inception ({summarize_error(error)}): "
            "download weights-inception-2015-12-05-6726825d.pth again."
        ) from error
    digest = file_digest(path)
    is_fid = digest.startswith(_FID_WEIGHTS_SHA256)
    return FeatureExtractor("inception", digest[:16], lambda pixels: model(_to_rgb(pixels))[0], device, FLOAT32, is_fid)


def _download_inception() -> Path:
    """Return the path of the FID Inception weights in torch's hub cache, downloading them if they are missing."""
    from torch_fidelity.feature_extractor_inceptionv3 import URL_INCEPTION_V3

    path = Path(torch.hub.get_dir()) / "checkpoints" / URL_INCEPTION_V3.rpartition("/")[2]
    if not path.exists():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            torch.hub.download_url_to_file(URL_INCEPTION_V3, str(path), _FID_WEIGHTS_SHA256)
        except (OSError, RuntimeError) as error:
            raise UserError(
                f"The Inception weights for FID could not be downloaded ({summarize_error(error)}): fetch "
                f"{URL_INCEPTION_V3} and set eval.features=[inception] eval.inception_weights=FILE. Real images with "
                "labels can also be scored with eval.features=[classifier]."
            ) from error
    return path
