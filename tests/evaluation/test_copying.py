"""`measure_copying` tells copies of training images from new images."""

import pytest
import torch
from support.builders import make_data_settings

from rfdistill.data.sources import load_splits
from rfdistill.evaluation.copying import measure_copying
from rfdistill.flow import keys
from rfdistill.storage.cache import Cache


def test_copies_are_found_and_blur_is_not_taken_for_them(tmp_path):
    splits = load_splits(make_data_settings(), Cache(tmp_path))
    fresh, training_images = splits.validation.read()[0], splits.train[:270].read()[0]
    jitter = torch.randint(-9, 10, training_images.shape, generator=keys.make_generator((0,)))
    samples = {
        "fresh": fresh,
        "copies": (training_images + jitter).clamp(0, 255).byte(),
        "blurred": (fresh / 2 + fresh.float().mean(0) / 2).byte(),
    }
    scores = measure_copying(samples, splits.train, splits.test, torch.device("cpu"))
    assert scores["fresh"].distance == pytest.approx(1, abs=0.05) and scores["copies"].distance < 0.2
    assert scores["copies"].share == 1 and max(scores[name].share for name in ("fresh", "blurred")) < 0.09
