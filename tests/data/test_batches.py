"""Training and evaluation batches are reproducible, and the same on any number of ranks."""

import numpy as np
import torch

from rfdistill.data.batches import EvaluationPass, TrainingStream
from rfdistill.data.images import ImageSet, normalize_pixels, quantize_pixels
from rfdistill.runtime import ranks

IMAGES = ImageSet.from_arrays(np.arange(23 * 4, dtype=np.uint8).reshape(23, 1, 2, 2), np.arange(23))
CPU = torch.device("cpu")


def pretend_rank(monkeypatch, rank, size):
    """Make this process act as rank `rank` of `size`."""
    monkeypatch.setattr(ranks, "get_rank", lambda: rank)
    monkeypatch.setattr(ranks, "get_world_size", lambda: size)


def test_every_byte_survives_the_trip_through_unit_range():
    pixels = torch.arange(256).byte()
    assert torch.equal(quantize_pixels(normalize_pixels(pixels)), pixels)


def test_a_student_replays_its_teachers_batches_and_an_epoch_covers_every_image():
    teacher, student = TrainingStream(IMAGES, (0,), 4), TrainingStream(IMAGES, (0,), 4, period=7)
    assert torch.equal(student.batch(9).x, teacher.batch(2).x)
    assert not torch.equal(teacher.batch(9).t, teacher.batch(2).t)
    assert not torch.equal(TrainingStream(IMAGES, (1,), 4).batch(2).t, teacher.batch(2).t)
    assert sorted(torch.cat([teacher.batch(step).labels for step in range(6)])[:23].tolist()) == list(range(23))


def test_ranks_together_draw_the_batch_of_one_process(monkeypatch):
    whole, parts = TrainingStream(IMAGES, (0,), 6, flips=True).batch(5), []
    for rank in range(3):
        pretend_rank(monkeypatch, rank, 3)
        parts.append(TrainingStream(IMAGES, (0,), 6, flips=True).batch(5))
    assert torch.equal(torch.cat([part.x for part in parts]), whole.x)


def test_a_pass_counts_each_image_once_on_any_number_of_ranks(monkeypatch):
    def run_pass():
        """Return the number of batches in this rank's evaluation pass, and the points in them."""
        batches = list(EvaluationPass(IMAGES, (0,), 2, 4, CPU))
        return len(batches), [tuple(row.flatten().tolist()) for batch in batches for row in batch.x]

    single_rank, per_rank = run_pass()[1], []
    for rank in range(5):
        pretend_rank(monkeypatch, rank, 5)
        per_rank.append(run_pass())
    assert len({count for count, _ in per_rank}) == 1
    assert sorted(row for _, rank_rows in per_rank for row in rank_rows) == sorted(single_rank)
    assert len(single_rank) == 46


def test_a_grid_pass_uses_the_samplers_times():
    times = torch.cat([batch.t for batch in EvaluationPass(IMAGES, (0,), 4, 8, CPU, grid=4)])
    assert set(times.tolist()) == {0, 0.25, 0.5, 0.75}


def test_sampled_labels_follow_the_training_proportions():
    images = ImageSet.from_arrays(np.zeros((8, 1, 1, 1), np.uint8), np.array([0, 0, 0, 0, 0, 0, 1, 1]))
    assert images.make_label_sequence(100).bincount().tolist() == [75, 25]
