"""Converting between 8-bit images and the space that a network's flow runs in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from torch import Tensor

from rfdistill.data.images import ImageSet, normalize_pixels, quantize_pixels
from rfdistill.errors import UserError

_VALUES = "values"  # stands for the pixel range of a model that makes no images


class Space(Protocol):
    """The space that a flow runs in, scaled pixels or an autoencoder's latents, with its maps to and from images."""

    def encode(self, pixels: Tensor) -> Tensor:
        """Map uint8 images `[B, C, H, W]` to points of this space."""

    def decode(self, x: Tensor) -> Tensor:
        """Map points of this space to float images in about [−1, 1]."""

    def clamp(self, x: Tensor) -> Tensor:
        """Return the points without the part that saving them as images would cut off."""

    def to_stored(self, x: Tensor) -> Tensor:
        """Convert points to the representation in which samples are stored, and which `as_points` reads."""

    def as_points(self, stored: ImageSet) -> ImageSet:
        """Return a view of stored samples whose `read_points` gives points of this space."""


@dataclass(frozen=True)
class PixelRange:
    """The `Space` of a pixel model, whose network sees (p − mean)/std of a pixel p in [0, 1].

    `mean` and `std` have one entry, or one for each channel. The default gives the range [−1, 1].
    """

    mean: tuple[float, ...] = (0.5,)
    std: tuple[float, ...] = (0.5,)

    @classmethod
    def parse(cls, value: Any) -> "PixelRange":
        """Build a range from a setting, which is `[black, white]` or `{mean, std}`, or raise a UserError."""

        if value == _VALUES:
            return RawValues()

        def to_floats(entry: Any) -> tuple[float, ...]:
            """Return a number or a list of them as a tuple, which has only one entry if all are equal."""
            values = tuple(map(float, entry if isinstance(entry, Sequence) else [entry]))
            return values[:1] if len(set(values)) == 1 else values

        try:
            if isinstance(value, dict) and value.keys() == {"mean", "std"}:
                parsed = cls(mean=to_floats(value["mean"]), std=to_floats(value["std"]))
            else:
                black, white = map(float, value)
                mean = -black / (white - black) + 0.0  # adding zero turns −0.0 into 0.0
                parsed = cls(mean=(mean,), std=(1 / (white - black),))
            if min(parsed.std) > 0 and {len(parsed.mean), len(parsed.std)} <= {1, 3}:
                return parsed
        except (TypeError, ValueError, ZeroDivisionError):
            pass
        raise UserError(f"teacher.pixels={value} is no range: write [-1,1], [0,1] or {{mean:[…],std:[…]}}.")

    @classmethod
    def from_images(cls, pixels: Tensor) -> "PixelRange":
        """Return the range that gives each channel of these uint8 images mean 0 and standard deviation 1."""
        values = pixels.transpose(0, 1).flatten(1) / 255
        return cls.from_moments(values.mean(1), values.std(1).clamp(min=1e-3))

    @classmethod
    def from_moments(cls, mean: Tensor, std: Tensor) -> "PixelRange":
        """Return the range with this mean and standard deviation of each channel, rounded to four decimals."""
        return cls.parse(
            {"mean": [round(value, 4) for value in mean.tolist()], "std": [round(value, 4) for value in std.tolist()]}
        )

    def to_record(self) -> Any:
        """Return the range as plain data that `parse` reads: `[-1, 1]`, `[0, 1]`, or else `{mean, std}`."""
        intervals = {PixelRange(): [-1, 1], PixelRange(mean=(0.0,), std=(1.0,)): [0, 1]}
        return intervals.get(self) or {"mean": list(self.mean), "std": list(self.std)}

    def __str__(self) -> str:
        """Return the range as it is typed on the command line, such as `[-1,1]`."""
        return str(self.to_record()).replace(" ", "").replace("'", "")

    def encode(self, pixels: Tensor) -> Tensor:
        """Map uint8 images to the network's range."""
        return self._from_normalized(normalize_pixels(pixels))

    def decode(self, x: Tensor) -> Tensor:
        """Map images from the network's range to [−1, 1], without clamping."""
        if self == PixelRange():
            return x
        return 2 * (x * _per_channel(self.std, x) + _per_channel(self.mean, x)) - 1

    def clamp(self, x: Tensor) -> Tensor:
        """Clamp images in the network's range to between black and white."""
        return self._from_normalized(self.decode(x).clamp(-1, 1))

    def to_stored(self, x: Tensor) -> Tensor:
        """Quantise images in the network's range to uint8."""
        return quantize_pixels(self.decode(x))

    def as_points(self, stored: ImageSet) -> ImageSet:
        """Return a view of uint8 images whose `read_points` gives them in the network's range."""
        return replace(stored, convert=self.encode)

    def _from_normalized(self, x: Tensor) -> Tensor:
        """Map images from [−1, 1] to the network's range."""
        if self == PixelRange():
            return x
        return ((x + 1) / 2 - _per_channel(self.mean, x)) / _per_channel(self.std, x)


@dataclass(frozen=True)
class RawValues(PixelRange):
    """The `Space` of a model that makes no images: its network sees the stored floats as they are."""

    def to_record(self) -> Any:
        """Return the word that `parse` reads as this space."""
        return _VALUES

    def encode(self, pixels: Tensor) -> Tensor:
        """Return floats unchanged. Bytes, which only a condition can be, are an image and go to [−1, 1]."""
        return pixels if pixels.is_floating_point() else normalize_pixels(pixels)

    def decode(self, x: Tensor) -> Tensor:
        return x

    def clamp(self, x: Tensor) -> Tensor:
        return x

    def to_stored(self, x: Tensor) -> Tensor:
        return x


def makes_images(space: Space) -> bool:
    """Say whether the points of `space` stand for images. All that needs pixels asks this."""
    return not isinstance(space, RawValues)


def to_samples(space: Space, x: Tensor) -> Tensor:
    """Return the points `x` as a user would save them: as uint8 images, or else as they are."""
    return quantize_pixels(space.decode(x)) if makes_images(space) else x


def _per_channel(values: tuple[float, ...], like: Tensor) -> Tensor | float:
    """Return `values` so that they broadcast over the images `like`: as one number, or as a tensor `[C, 1, 1]`."""
    return values[0] if len(values) == 1 else like.new_tensor(values)[:, None, None]
