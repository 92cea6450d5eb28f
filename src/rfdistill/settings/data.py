"""The settings that say which images to use, and how to read them."""

from dataclasses import dataclass
from typing import Any

from rfdistill.errors import require
from rfdistill.settings.checks import MAX_SCORED, check_at_least, check_count, check_one_of

KINDS = ("images", "values")
GROUP_RULES = ("none", "blocks")  # what data.groups may say in place of a column's name
DRAWN_SOURCES = ("none", "prompts")  # for which the teacher's own samples stand in for data
_DRAWN_KEYS = (("none", "kind"), ("prompts", "samples"))
MIN_IMAGES = 4  # precision and recall look at each image's three nearest neighbours


@dataclass
class DataSettings:
    """The `data` section of the config: which images to use, and how. `configs/base.yaml` explains each key."""

    name: str
    root: str | None
    image_size: list[int] | None
    channels: int | None
    validation: int | None
    split_seed: int
    flips: bool
    max_pixels: int
    max_bytes: int = 50_000_000_000
    labels: str | None = None
    label_column: str | None = None
    classes: Any = None
    bits: int | None = None
    range: list[float] | None = None
    samples: Any = None
    conditions: Any = None
    kind: str | None = None
    latents: str | None = None
    groups: str | None = None
    dataset: dict[str, Any] | None = None  # what data._target_ and its arguments say
    count: int | None = None
    shape: list[int] | None = None

    def __post_init__(self) -> None:
        """Raise `UserError`, naming the config key, for a value that is out of range or fits no other setting."""
        if self.image_size is not None:
            require(len(self.image_size) in (1, 2), "data.image_size takes a side, or [height,width].")
            check_at_least("data.image_size", min(self.image_size), 1)
        if self.channels is not None:
            check_one_of("data.channels", self.channels, (1, 3))
        check_at_least("data.validation", self.validation, MIN_IMAGES)
        check_at_least("data.max_pixels", self.max_pixels, 1)
        check_at_least("data.max_bytes", self.max_bytes, 1)
        check_depth("data.", self.bits, self.range)
        check_one_of("data.kind", self.kind or KINDS[0], KINDS)
        require(
            self.conditions is None
            or (
                isinstance(self.conditions, dict)
                and all(
                    str(name).isidentifier() and isinstance(source, str | list)
                    for name, source in self.conditions.items()
                )
            ),
            f"data.conditions={self.conditions} names no conditions: give each argument its array, column or folder, "
            "as in data.conditions={low_res:small}.",
        )
        require(
            not (self.flips and (self.conditions or self.latents)),
            "data.flips would mirror the samples and not their conditions or latents: set data.flips=false.",
        )
        for key in ("labels", "label_column", "bits", "range", "samples", "conditions", "kind", "latents", "groups"):
            require(
                self.name == "folder" or getattr(self, key) is None or (self.name, key) in _DRAWN_KEYS,
                f"data.{key} has no effect on data={self.name}: add data=folder to use your own images.",
            )
        require(
            self.is_drawn or not (self.count or self.shape), "data.count and data.shape need data=none: unset them."
        )
        require(self.name != "none" or not self.root, "data.root has no effect on data=none: use data=folder.")
        require(self.name != "prompts" or self.root, "data=prompts needs its prompts: set data.root=FILE.")
        require(not (self.is_drawn and self.flips), f"data.flips has no effect on data={self.name}: set it to false.")
        check_count("data.count", self.count, 4 * MIN_IMAGES, MAX_SCORED)

    @property
    def is_drawn(self) -> bool:
        """Whether the teacher's own samples stand in for data."""
        return self.name in DRAWN_SOURCES

    @property
    def names_arrays(self) -> bool:
        """Whether the settings say which part of the data is what, so that it need not be images and labels."""
        return bool(self.samples or self.conditions or self.kind or self.latents)


def check_depth(key_prefix: str, bits: int | None, value_range: list[float] | None) -> None:
    """Raise a UserError unless the settings `bits` and `range`, whose keys start with `key_prefix`, are valid."""
    require(bits is None or 1 <= bits <= 16, f"{key_prefix}bits={bits} is out of range: use 1 to 16.")
    require(
        value_range is None or (len(value_range) == 2 and value_range[0] != value_range[1] and bits is None),
        f"{key_prefix}range takes black and white, as in {key_prefix}range=[0,16], and no {key_prefix}bits beside it.",
    )
