"""Working out which stored values are black and white, and scaling images from those to 8 bits."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rfdistill.data.pictures.pillow import ImageRecord
from rfdistill.errors import UserError, require

# Images that all stay below these would be nearly black, which is far likelier a matter of bits than of light.
MIN_PEAK = {"uint8": 2**5, "uint16": 2**14}
_OVERSHOOT = 0.2  # resampling takes floats a little out of their range
# How far unclamped samples may leave their range, in widths of it: all but 1% at either end, and the furthest value.
_BULK_OVERSHOOT, _EXTREME_OVERSHOOT = 0.25, 2.0


@dataclass(frozen=True)
class BitDepth:
    """The range of stored pixel values: whole numbers of `bits` bits, or else any numbers from `black` to `white`."""

    bits: int | None = None
    black: float = 0.0
    white: float = 255.0

    def __str__(self) -> str:
        return f"{self.bits} bits" if self.bits else f"numbers from {self.black:g} to {self.white:g}"

    def read_as_uint8(self, record: ImageRecord, key_prefix: str) -> np.ndarray:
        """Return an image's values `[H, W, 1 | 3]`, scaled from this range so that black is 0 and white is 255."""
        values = record.values()
        if self.bits and values.size:
            require(
                values.min() >= 0 and values.max() < 2**self.bits,
                f"{record.display_name} has values from {values.min()} to {values.max()}, which do not fit "
                f"{self.bits} bits: correct {key_prefix}bits, or give black and white in {key_prefix}range instead.",
            )
        if self.bits and self.bits >= 8:
            # The high byte, as Pillow takes of 16-bit colour. Its conversion of 16-bit gray would clip at 255.
            pixels = (values.astype(np.uint16) >> (self.bits - 8)).astype(np.uint8)
        else:
            black, white = (0, 2**self.bits - 1) if self.bits else (self.black, self.white)
            scaled = (values.astype(np.float64) - black) * 255 / (white - black)
            pixels = np.round(scaled).clip(0, 255).astype(np.uint8)
        return 255 - pixels if record.inverted else pixels


_UNIT = BitDepth(black=0.0, white=1.0)
_SIGNED = BitDepth(black=-1.0, white=1.0)
_BYTES = BitDepth(black=0.0, white=255.0)


def _infer_range(low: float, high: float) -> BitDepth:
    """Return the usual range that real images' values from `low` to `high` have, or raise a UserError to ask for it."""
    if high <= 1 + _OVERSHOOT and low >= -_OVERSHOOT:
        return _UNIT
    if high <= 1 + _OVERSHOOT and -1 - _OVERSHOOT <= low <= -0.5:
        return _SIGNED
    if low >= 0 and MIN_PEAK["uint8"] <= high <= 255:
        return _BYTES
    raise UserError(
        f"The images hold numbers from {low:g} to {high:g}, which is no usual range: say which are black and "
        f"white, as in data.range=[{low:g},{high:g}]."
    )


def infer_sample_range(low: float, high: float, values: np.ndarray) -> BitDepth:
    """Return the one usual range that unclamped samples evidently have, or raise a UserError that asks for it.

    The extremes `low` and `high` grow with the number of samples and with guidance. So the range is judged by the
    bulk of the `values`, between their 1st and 99th percentile.
    """
    bulk_low, bulk_high = np.percentile(values, [1, 99])

    def is_near(depth: BitDepth) -> bool:
        width = depth.white - depth.black
        bulk_excess = max(depth.black - bulk_low, bulk_high - depth.white)
        extreme_excess = max(depth.black - low, high - depth.white)
        return bool(bulk_excess <= _BULK_OVERSHOOT * width and extreme_excess <= _EXTREME_OVERSHOOT * width)

    # Values that are near a range are near any wider one, so they must also reach the parts that set it apart.
    has_thin_black_strokes = low <= -0.9 and high <= 1.5
    is_reached = {
        _UNIT: low >= 0 or high >= 0.5,
        _SIGNED: bulk_low <= -0.7 or has_thin_black_strokes,
        _BYTES: high >= MIN_PEAK["uint8"] and bulk_high >= -2 * bulk_low,
    }
    fitting = [depth for depth in is_reached if is_reached[depth] and is_near(depth)]
    if len(fitting) == 1:
        return fitting[0]
    choices = " or ".join(f"range=[{depth.black:g},{depth.white:g}]" for depth in fitting or (_SIGNED, _UNIT))
    raise UserError(
        f"The samples hold numbers from {low:.3g} to {high:.3g}, mostly from {bulk_low:.3g} to {bulk_high:.3g}, which "
        f"fits {'two ranges' if fitting else 'no usual range'}: say which are black and white to the model that made "
        f"them, as in {choices}."
    )


def resolve_depths(
    ranges: Mapping[str, Sequence[float]],
    bits: int | None,
    value_range: Sequence[float] | None,
    key_prefix: str,
    infer_range: Callable[[float, float], BitDepth] = _infer_range,
) -> dict[str, BitDepth]:
    """Return the bit depth of each kind of record, from the settings or else from its least and greatest value.

    `bits` and `value_range` are the settings `bits` and `range` after `key_prefix`. They apply to 8-bit images only if
    no others are wider. `infer_range` judges the numbers whose type says nothing of their range.
    """
    has_wide_images = any(kind != "uint8" for kind in ranges)
    require(
        has_wide_images or bits is None or bits <= 8,
        f"{key_prefix}bits={bits} has no effect, since all the images have 8 bits: unset it.",
    )
    depths = {}
    for kind, (low, high) in ranges.items():
        fits_16_bits = low >= 0 and 255 < high < 2**16 and float(high).is_integer()
        if kind == "uint8" and has_wide_images:
            depths[kind] = BitDepth(bits=8)
        elif value_range:
            depths[kind] = BitDepth(black=value_range[0], white=value_range[1])
        elif bits:
            depths[kind] = BitDepth(bits=bits)
        elif kind == "other" and not fits_16_bits:
            depths[kind] = infer_range(low, high)
        else:
            depths[kind] = _infer_bits(kind, high, key_prefix)
    return depths


def _infer_bits(kind: str, high: float, key_prefix: str) -> BitDepth:
    """Return the bits that whole numbers up to `high` are stored in, or raise a UserError if they use too few."""
    stored_bits = 8 if kind == "uint8" else 16
    used_bits = max(1, math.ceil(math.log2(high + 1)))
    if used_bits > 8:
        used_bits += used_bits % 2  # the usual depths are 10, 12 and 14 bits
    suggestion = f"range=[0,{high:g}]" if kind == "uint8" and high > 1 else f"bits={used_bits}"
    require(
        high >= MIN_PEAK[f"uint{stored_bits}"],
        f"The images have {stored_bits} bits, but no value above {high:g}, so they would be nearly black: "
        f"set {key_prefix}{suggestion} if that is their range, or {key_prefix}bits={stored_bits} if they are so dark.",
    )
    return BitDepth(bits=stored_bits)
