"""Working out which stored values are black and white, and scaling images from those to 8 bits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rfdistill.data.containers.records import ImageRecord
from rfdistill.errors import UserError, require

# Images that all stay below these would be nearly black, which is far likelier a matter of bits than of light.
MIN_PEAK = {"uint8": 2**5, "uint16": 2**14}
_OVERSHOOT = 0.2  # a model's float samples leave their range a little


@dataclass(frozen=True)
class BitDepth:
    """The range of stored pixel values: whole numbers of `bits` bits, or else any numbers from `black` to `white`."""

    bits: int | None = None
    black: float = 0.0
    white: float = 255.0

    def __str__(self) -> str:
        return f"{self.bits} bits" if self.bits else f"numbers from {self.black:g} to {self.white:g}"

    def read_as_uint8(self, record: ImageRecord) -> np.ndarray:
        """Return an image's values `[H, W, 1 | 3]`, scaled from this range so that black is 0 and white is 255."""
        values = record.values()
        if self.bits and values.size:
            require(
                values.min() >= 0 and values.max() < 2**self.bits,
                f"{record.display_name} has values from {values.min()} to {values.max()}, which do not fit "
                f"{self.bits} bits: correct data.bits, or give black and white in data.range.",
            )
        if self.bits and self.bits >= 8:
            # The high byte, as Pillow takes of 16-bit colour. Its conversion of 16-bit gray would clip at 255.
            pixels = (values.astype(np.uint16) >> (self.bits - 8)).astype(np.uint8)
        else:
            black, white = (0, 2**self.bits - 1) if self.bits else (self.black, self.white)
            scaled = (values.astype(np.float64) - black) * 255 / (white - black)
            pixels = np.round(scaled).clip(0, 255).astype(np.uint8)
        return 255 - pixels if record.inverted else pixels


def resolve_depths(
    ranges: Mapping[str, Sequence[float]], bits: int | None, value_range: Sequence[float] | None
) -> dict[str, BitDepth]:
    """Return the bit depth of each kind of record, from the settings or else from its least and greatest value.

    `bits` and `value_range` are data.bits and data.range. They apply to 8-bit images only if no others are wider.
    """
    has_wide_images = any(kind != "uint8" for kind in ranges)
    require(
        has_wide_images or bits is None or bits <= 8,
        f"data.bits={bits} has no effect, since all the images have 8 bits: unset it.",
    )
    depths = {}
    for kind, (low, high) in ranges.items():
        if kind == "uint8" and has_wide_images:
            depths[kind] = BitDepth(bits=8)
        elif value_range:
            depths[kind] = BitDepth(black=value_range[0], white=value_range[1])
        elif bits:
            depths[kind] = BitDepth(bits=bits)
        else:
            depths[kind] = _infer_depth(kind, low, high)
    return depths


def _infer_depth(kind: str, low: float, high: float) -> BitDepth:
    """Return the usual range that values from `low` to `high` evidently have, or raise a UserError that asks for it."""
    if kind == "other":
        if high <= 1 + _OVERSHOOT and low >= -_OVERSHOOT:
            return BitDepth(black=0.0, white=1.0)
        if high <= 1 + _OVERSHOOT and -1 - _OVERSHOOT <= low <= -0.5:
            return BitDepth(black=-1.0, white=1.0)
        if low >= 0 and MIN_PEAK["uint8"] <= high <= 255:
            return BitDepth(black=0.0, white=255.0)
        fits_16_bits = low >= 0 and 255 < high < 2**16 and float(high).is_integer()
        if not fits_16_bits:
            raise UserError(
                f"The images hold numbers from {low:g} to {high:g}, which is no usual range: say which are black and "
                f"white, as in data.range=[{low:g},{high:g}]."
            )
    stored_bits = 8 if kind == "uint8" else 16
    used_bits = max(1, math.ceil(math.log2(high + 1)))
    if used_bits > 8:
        used_bits += used_bits % 2  # the usual depths are 10, 12 and 14 bits
    suggestion = f"data.range=[0,{high:g}]" if kind == "uint8" and high > 1 else f"data.bits={used_bits}"
    require(
        high >= MIN_PEAK[f"uint{stored_bits}"],
        f"The images have {stored_bits} bits, but no value above {high:g}, so they would be nearly black: "
        f"set {suggestion} if that is their range, or data.bits={stored_bits} if they are that dark.",
    )
    return BitDepth(bits=stored_bits)
