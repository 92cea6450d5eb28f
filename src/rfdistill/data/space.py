"""The space that a network's flow runs in, and the way between it and 8-bit images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from torch import Tensor

from rfdistill.data.images import ImageSet, normalize_pixels, quantize_pixels
from rfdistill.errors import UserError


class Space(Protocol):
    def encode(self, pixels: Tensor) -> Tensor:
        """uint8 images → points."""

    def decode(self, x: Tensor) -> Tensor:
        """Points → images in about [−1, 1]."""

    def clamp(self, x: Tensor) -> Tensor:
        """Without what saving the image would cut off."""

    def to_stored(self, x: Tensor) -> Tensor:
        """The form in which samples are stored, which `viewed` reads."""

    def as_points(self, stored: ImageSet) -> ImageSet: ...


@dataclass(frozen=True)
class PixelRange:
    """The network sees (p − mean)/std of a pixel p in [0, 1]. Each has one entry, or one for each channel."""

    mean: tuple[float, ...] = (0.5,)
    std: tuple[float, ...] = (0.5,)

    @classmethod
    def parse(cls, value: Any) -> "PixelRange":
        """From `[black, white]` or `{mean, std}`."""

        def numbers(given: Any) -> tuple[float, ...]:
            values = tuple(map(float, given if isinstance(given, Sequence) else [given]))
            return values[:1] if len(set(values)) == 1 else values

        try:
            if isinstance(value, dict) and value.keys() == {"mean", "std"}:
                found = cls(numbers(value["mean"]), numbers(value["std"]))
            else:
                black, white = map(float, value)
                found = cls((-black / (white - black) + 0.0,), (1 / (white - black),))
            if min(found.std) > 0 and {len(found.mean), len(found.std)} <= {1, 3}:
                return found
        except (TypeError, ValueError, ZeroDivisionError):
            pass
        raise UserError(f"teacher.pixels={value} is no range: write [-1,1], [0,1] or {{mean:[…],std:[…]}}.")

    @classmethod
    def from_images(cls, pixels: Tensor) -> "PixelRange":
        """To mean 0 and deviation 1 in each channel of these images."""
        values = pixels.transpose(0, 1).flatten(1) / 255
        return cls.from_moments(values.mean(1), values.std(1).clamp(min=1e-3))

    @classmethod
    def from_moments(cls, mean: Tensor, std: Tensor) -> "PixelRange":
        return cls.parse({name: [round(v, 4) for v in part.tolist()] for name, part in (("mean", mean), ("std", std))})

    def to_record(self) -> Any:
        named = {PixelRange(): [-1, 1], PixelRange((0.0,), (1.0,)): [0, 1]}
        return named.get(self) or {"mean": list(self.mean), "std": list(self.std)}

    def __str__(self) -> str:
        """As it is typed."""
        return str(self.to_record()).replace(" ", "").replace("'", "")

    def encode(self, pixels: Tensor) -> Tensor:
        return self._from_unit(normalize_pixels(pixels))

    def decode(self, x: Tensor) -> Tensor:
        return x if self == PixelRange() else 2 * (x * _each(self.std, x) + _each(self.mean, x)) - 1

    def clamp(self, x: Tensor) -> Tensor:
        return self._from_unit(self.decode(x).clamp(-1, 1))

    def to_stored(self, x: Tensor) -> Tensor:
        return quantize_pixels(self.decode(x))

    def as_points(self, stored: ImageSet) -> ImageSet:
        return replace(stored, convert=self.encode)

    def _from_unit(self, x: Tensor) -> Tensor:
        return x if self == PixelRange() else ((x + 1) / 2 - _each(self.mean, x)) / _each(self.std, x)


def _each(values: tuple[float, ...], like: Tensor) -> Tensor | float:
    return values[0] if len(values) == 1 else like.new_tensor(values)[:, None, None]
