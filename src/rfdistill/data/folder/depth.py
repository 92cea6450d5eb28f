"""Which stored values are black and white."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rfdistill.data.containers.records import ImageRecord
from rfdistill.errors import UserError, require

# Images that all stay below these would be nearly black, which is far likelier a matter of bits than of light.
BRIGHT = {"uint8": 2**5, "uint16": 2**14}
_OVERSHOOT = 0.2  # a model's float samples leave their range a little


@dataclass(frozen=True)
class BitDepth:
    """Whole numbers of `bits`, or else any numbers from `black` to `white`."""

    bits: int | None = None
    black: float = 0.0
    white: float = 255.0

    def __str__(self) -> str:
        return f"{self.bits} bits" if self.bits else f"numbers from {self.black:g} to {self.white:g}"

    def to_bytes(self, record: ImageRecord) -> np.ndarray:
        values = record.values()
        if self.bits and values.size:
            require(
                values.min() >= 0 and values.max() < 2**self.bits,
                f"{record.display_name} has values from {values.min()} to {values.max()}, which do not fit "
                f"{self.bits} bits: correct data.bits, or give black and white in data.range.",
            )
        if self.bits and self.bits >= 8:
            # The high byte, as Pillow takes of 16-bit colour. Its own conversion of 16-bit gray clips at 255.
            pixels = (values.astype(np.uint16) >> (self.bits - 8)).astype(np.uint8)
        else:
            black, white = (0, 2**self.bits - 1) if self.bits else (self.black, self.white)
            pixels = np.round((values.astype(np.float64) - black) * 255 / (white - black)).clip(0, 255).astype(np.uint8)
        return 255 - pixels if record.inverted else pixels


def resolve_depths(
    ranges: Mapping[str, Sequence[float]], bits: int | None, given: Sequence[float] | None
) -> dict[str, BitDepth]:
    """For each kind of record, from its least and greatest value. A setting is for the widest kinds there are."""
    wide = ranges.keys() - {"uint8"}
    require(
        wide or bits is None or bits <= 8,
        f"data.bits={bits} has no effect, since all the images have 8 bits: unset it.",
    )
    found = {}
    for kind, (low, high) in ranges.items():
        if (given or bits) and (kind in wide or not wide):
            found[kind] = BitDepth(None, given[0], given[1]) if given else BitDepth(bits)
        else:
            found[kind] = BitDepth(8) if kind == "uint8" and wide else _evident(kind, low, high)
    return found


def _evident(kind: str, low: float, high: float) -> BitDepth:
    if kind == "other":
        if high <= 1 + _OVERSHOOT and low >= -_OVERSHOOT:
            return BitDepth(None, 0.0, 1.0)
        if high <= 1 + _OVERSHOOT and -1 - _OVERSHOOT <= low <= -0.5:
            return BitDepth(None, -1.0, 1.0)
        if low >= 0 and BRIGHT["uint8"] <= high <= 255:
            return BitDepth(None, 0.0, 255.0)
        if not (low >= 0 and 255 < high < 2**16 and float(high).is_integer()):
            raise UserError(
                f"The images hold numbers from {low:g} to {high:g}, which is no usual range: say which are black and "
                f"white, as in data.range=[{low:g},{high:g}]."
            )
    whole = 8 if kind == "uint8" else 16
    used = max(1, math.ceil(math.log2(high + 1)))
    used += used % 2 * (used > 8)
    other = f"data.range=[0,{high:g}]" if kind == "uint8" and high > 1 else f"data.bits={used}"
    require(
        high >= BRIGHT[f"uint{whole}"],
        f"The images have {whole} bits, but no value above {high:g}, so they would be nearly black: set {other} if "
        f"that is their range, or data.bits={whole} if they are that dark.",
    )
    return BitDepth(whole)
