"""Whether a user's model fits the data, and was loaded the right way round."""

import torch
from torch import Tensor

from rfdistill.data.images import Splits, to_unit
from rfdistill.errors import require
from rfdistill.flow import keys
from rfdistill.flow.path import Interpolant
from rfdistill.mixing.moments import risks
from rfdistill.models.convention import Convention
from rfdistill.models.network import Network
from rfdistill.models.unet import check_divisible, image_size
from rfdistill.settings.experiment import CONVENTIONS

_IMAGES, _BATCH = 128, 16
_TIME_SCALES = (1.0, 10.0, 100.0, 1000.0)
_CLEARLY_BETTER = 0.85  # of the risk. All candidates see the same points, so noise is far smaller.


def check_shapes(field: Network, splits: Splits, extra_classes: int) -> None:
    config, shape = field.form.architecture, splits.train.shape
    require(
        config["in_channels"] == config["out_channels"],
        f"The teacher maps {config['in_channels']} channels to {config['out_channels']}, "
        "so it is no velocity field: use a flow model.",
    )
    require(
        config["in_channels"] == shape[0] and image_size(config) in (None, list(shape[1:])),
        f"The teacher takes {config['in_channels']} channels at size {config['sample_size']}, and the data has "
        f"{shape[0]} at {shape[1]} × {shape[2]}: use its own data, or data=folder with no size or channels set.",
    )
    check_divisible(config, shape)
    require(
        config["class_embed_type"] != "identity" and config["time_embedding_type"] != "learned",
        "The teacher takes class vectors or whole-number times: use one with class labels and continuous time.",
    )
    if field.conditional:
        classes, embeds = len(splits.classes or ()), config["num_class_embeds"]
        require(classes, "The teacher is class-conditional and the images have no labels: use class subfolders.")
        require(
            embeds in (None, classes + extra_classes),
            f"The teacher has {embeds} classes and the data has {classes}: give one folder for each class, "
            "or count trailing labels that have no images, such as a null class, in teacher.extra_classes.",
        )


@torch.no_grad()
def check_convention(field: Network, splits: Splits, device: torch.device) -> None:
    """Refuse a model that fits clearly better another way, or that predicts no velocity at all."""
    images = splits.train[:_IMAGES]
    pixels, labels = images.read()
    x1, x0 = to_unit(pixels), keys.noise(("check",), range(len(images)), images.shape)

    def batches(t: Tensor) -> list[Interpolant]:
        cuts = [slice(start, start + _BATCH) for start in range(0, len(t), _BATCH)]
        return [Interpolant.between(x0[c], x1[c], t[c], None if labels is None else labels[c]).to(device) for c in cuts]

    given = field.convention
    conventions = [given, *(Convention(name, scale) for name in CONVENTIONS for scale in _TIME_SCALES)]
    candidates = {repr(convention): field.read_as(convention) for convention in conventions}
    measured = risks(candidates, batches((torch.arange(len(images)) + 0.5) / len(images)))
    risk = {name: value if value == value else float("inf") for name, value in measured.items()}
    best = candidates[min(risk, key=risk.__getitem__)]

    def slope(time: float, part: Tensor) -> float:
        """Of the output on `part`, about its mean over the images."""
        v = torch.cat([best(b.x, b.t, b.labels).cpu() for b in batches(torch.full((len(images),), time))])
        part = part - part.mean(0)
        return float((v * part).sum() / part.square().sum())

    # x₁ − x₀ has slope −1 on x₀ near t = 0 and +1 on x₁ near t = 1. Predictors of noise or of data have one
    # of the two only, and can still have a modest risk.
    early, late = -slope(0.05, x0), slope(0.95, x1)
    require(
        min(early, late) > max(0.1, 0.3 * max(early, late)),
        f"The teacher does not behave like a flow model in any convention: its output follows −noise with "
        f"slope {early:.2f} and the data with slope {late:.2f}, where a velocity has 1 and 1. It may predict "
        "noise or images, or be untrained: use a rectified-flow model, or set teacher.check=false.",
    )
    own, least = risk[repr(given)], risk[repr(best.convention)]
    require(
        least > _CLEARLY_BETTER * own,
        f"The teacher's risk is {own:.3f} as loaded but {least:.3f} another way: set "
        f"teacher.convention={best.convention.name} teacher.time_scale={best.convention.time_scale:g}.",
    )
    start = batches(torch.zeros(len(images)))[0]
    require(
        field(start.x, start.t, start.labels).isfinite().all(),
        "The teacher is not finite at t = 0, where sampling starts: a Fourier time embedding works only with "
        "teacher.convention=data_to_noise.",
    )


def expected_images(field: Network) -> tuple[int, list[int] | None]:
    """The channels and the size that it was made for."""
    return field.form.architecture["in_channels"], image_size(field.form.architecture)


def width(field: Network) -> int:
    """Of the first hidden layer."""
    return len(next(weight for weight in field.parameters() if weight.ndim > 1))
