"""The commands give on a real GPU what they give on the CPU. A user with a GPU runs these first: `make test-gpu`."""

import pytest
import torch
from support.commands import (
    SMALL_IMPROVE,
    SMALL_RUN,
    SMALL_TRAIN,
    TINY_RUN,
    read_results_json,
    rows_by_method,
    run_cli,
    run_process,
    with_teacher_from,
)

from rfdistill import load_model
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.flow import keys

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")]


def run_with_new_cache(folder, *overrides):
    """Run a small `run` in `folder`, with an empty cache so that its teacher is trained, and return its results."""
    run_cli("run", *SMALL_RUN, "eval.methods=[sd]", *overrides, f"cache={folder}/cache", f"out={folder}/run")
    return read_results_json(folder / "run")


def test_a_run_on_the_gpu_agrees_with_one_on_the_cpu(tmp_path):
    cpu, gpu = (run_with_new_cache(tmp_path / name, f"trainer.accelerator={name}") for name in ("cpu", "cuda"))
    assert gpu["protocol"]["hardware"]["device"] == torch.cuda.get_device_name(0)
    assert gpu["mixing"]["xi"] == pytest.approx(cpu["mixing"]["xi"], rel=0.03)
    assert [row["risk"] for row in gpu["rows"]] == pytest.approx([row["risk"] for row in cpu["rows"]], rel=0.03)


@pytest.mark.parametrize(
    "settings", ["trainer.precision=16", "trainer.precision=auto trainer.compile=true", "teacher.optimizer=muon"]
)
def test_the_fast_paths_undo_the_scale_too(tmp_path, settings):
    assert run_with_new_cache(tmp_path, "trainer.accelerator=cuda", *settings.split())["mixing"]["xi"] == pytest.approx(
        -1 / 0.35, rel=0.15
    )


@pytest.mark.parametrize("sampler", ["euler", "dopri5"])
def test_gpu_samples_agree_with_cpu_samples(finished_run, sampler):
    cpu, gpu = (load_model(finished_run, device).sample(16, sampler=sampler).float() for device in ("cpu", "cuda"))
    assert (cpu - gpu).abs().mean() < 1


def test_gpu_scores_agree_with_cpu_scores():
    a, b = (keys.draw_noise((seed,), range(1500), (64,)) * (1 + seed / 10) for seed in range(2))
    cpu, gpu = (ReferenceFeatures(b, torch.device(device)) for device in ("cpu", "cuda"))
    assert gpu.compute_fd(a) == pytest.approx(cpu.compute_fd(a))
    assert gpu.compute_kid_precision_recall(a, 2) == pytest.approx(cpu.compute_kid_precision_recall(a, 2), abs=1e-3)


def test_improve_and_probe_work_on_the_gpu(finished_run, tmp_path):
    run_cli(
        "improve",
        *with_teacher_from(finished_run, *SMALL_IMPROVE),
        "eval.samples=300",
        "trainer.accelerator=cuda",
        f"out={tmp_path}/improve",
    )
    run_cli(
        "probe", *with_teacher_from(finished_run, *SMALL_TRAIN), "trainer.accelerator=cuda", f"out={tmp_path}/probe"
    )
    improved, probed = rows_by_method(tmp_path / "improve"), rows_by_method(tmp_path / "probe")
    assert improved["improved"]["fd"] < improved["best_sampler"]["fd"]
    assert probed["probe"]["risk"] < 1.01 * probed["teacher"]["risk"]


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
def test_two_ranks_over_nccl_agree_with_one(finished_run, tmp_path):
    for count in (1, 2):
        run_process(
            "run",
            *with_teacher_from(finished_run, *TINY_RUN),
            "trainer.accelerator=cuda",
            f"trainer.devices={count}",
            f"out={tmp_path}/{count}",
        )
    one, two = (read_results_json(tmp_path / name) for name in "12")
    assert two["protocol"]["hardware"]["ranks"] == 2
    assert two["mixing"]["xi"] == pytest.approx(one["mixing"]["xi"], rel=0.01)
