"""Samples that overshoot their range are read in that range and clipped, and others are asked about."""

import numpy as np
import pytest
from support.builders import DIGIT_IMAGES, make_data_settings

from rfdistill.data.pictures.samples import read_samples
from rfdistill.errors import UserError
from rfdistill.storage.cache import Cache

UNIT = DIGIT_IMAGES[:100].numpy().astype(np.float64)
NOISE = np.random.default_rng(0).standard_normal(UNIT.shape)


def read(tmp_path, values, **changes):
    np.save(tmp_path / "samples.npy", values)
    return read_samples(tmp_path / "samples.npy", make_data_settings("folder", **changes), Cache(tmp_path / "cache"))


def with_values(values, *extremes):
    changed = values.copy()
    changed.flat[: len(extremes)] = extremes
    return changed


@pytest.mark.parametrize(("black", "white"), [(-1, 1), (0, 1), (0, 255)])
@pytest.mark.parametrize("unit", [UNIT + 0.09 * NOISE, with_values(UNIT, -0.6, 2.4)], ids=["noise", "outliers"])
def test_overshooting_samples_are_clipped_to_the_evident_range(tmp_path, unit, black, white):
    samples = read(tmp_path, black + (white - black) * unit)
    assert np.abs(samples.images.read()[0].numpy() - 255 * unit.clip(0, 1)).max() <= 0.5001
    (note,) = samples.notes
    assert f"range=[{black},{white}]" in note and "clipped" in note


def test_samples_within_their_range_need_no_note(tmp_path):
    samples = read(tmp_path, 2 * UNIT - 1)
    assert samples.depth == "numbers from -1 to 1" and not samples.notes


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ((UNIT - 0.13) / 0.31, "no usual range"),
        (UNIT - 0.5, "no usual range"),
        (with_values(2 * UNIT - 1, 20.5), "no usual range"),
        (with_values(np.ones_like(UNIT), -1, -1), r"two ranges.*range=\[0,1\] or range=\[-1,1\]"),
    ],
    ids=["standardised", "centred", "diverged", "thin strokes"],
)
def test_samples_of_no_evident_range_are_asked_about(tmp_path, values, message):
    with pytest.raises(UserError, match=message) as error:
        read(tmp_path, values)
    assert "data." not in str(error.value)


def test_advice_on_bits_names_the_samples_own_key(tmp_path):
    values = np.round(UNIT * 4095).astype(np.uint16)
    with pytest.raises(UserError, match="set bits=12 "):
        read(tmp_path, values)
    assert np.array_equal(read(tmp_path, values, bits=12).images.read()[0], values >> 4)
