"""With noise on all images, a judge's FD sees what the eye sees, and hardly what it does not."""

import pytest
import torch
from support.builders import DIGIT_POINTS
from torch.nn.functional import avg_pool2d, interpolate, pad

from rfdistill.data.images import normalize_pixels, quantize_pixels
from rfdistill.evaluation.extractors import ExtractorOptions, load_pretrained_extractor
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.evaluation.noisy import add_noise, with_noise
from rfdistill.flow import keys
from rfdistill.runtime.hardware import FLOAT32


def test_the_noise_has_its_deviation_and_does_not_depend_on_the_batch():
    pixels = quantize_pixels(0.1 * keys.draw_noise((0,), range(20), (3, 16, 16)))
    noisy = add_noise(pixels)
    assert float((normalize_pixels(noisy) - normalize_pixels(pixels)).std()) == pytest.approx(0.05, rel=0.03)
    assert add_noise(pixels[5:8].contiguous(memory_format=torch.channels_last)).equal(noisy[5:8])


@pytest.mark.slow
def test_removing_faint_speckle_counts_without_the_noise_and_hardly_with_it():
    images = pad(interpolate(DIGIT_POINTS[:600], scale_factor=3, mode="bilinear"), (2, 2, 2, 2), value=-1.0)
    real, clean = images[::2], images[1::2]
    speckled, blurred = (
        clean + 0.01 * keys.draw_noise((0,), range(300), (1, 28, 28)),
        avg_pool2d(clean, 7, 1, 3, count_include_pad=False),
    )
    judge = load_pretrained_extractor("dinov2@56", ExtractorOptions(None, torch.device("cpu"), FLOAT32))

    def measure_gains(extractor):
        """Return the FD of the clean images over that of the speckled ones, and over that of the blurred ones."""
        reference = ReferenceFeatures(extractor(quantize_pixels(real)))
        fds = [reference.compute_fd(extractor(quantize_pixels(x))) for x in (clean, speckled, blurred)]
        return fds[0] / fds[1], fds[0] / fds[2]

    (speckle, blur), (speckle_with_noise, blur_with_noise) = measure_gains(judge), measure_gains(with_noise(judge))
    assert speckle < 0.7 and speckle_with_noise > 0.9
    assert blur < 0.5 and blur_with_noise < 0.5
