"""What a user with a GPU runs first: `make test-gpu`."""

import pytest
import torch
from support.commands import BRIEF, IMPROVE, SHARED, SMALL, by_method, complete, loaded, results, rfdistill

from rfdistill import load_model
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.flow import keys

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")]


def run(folder, *overrides):
    rfdistill("run", *SMALL, "eval.methods=[sd]", *overrides, f"cache={folder}/cache", f"out={folder}/run")
    return results(folder / "run")


def test_a_run_on_the_gpu_agrees_with_one_on_the_cpu(tmp_path):
    cpu, gpu = (run(tmp_path / name, f"trainer.accelerator={name}") for name in ("cpu", "cuda"))
    assert gpu["protocol"]["hardware"]["device"] == torch.cuda.get_device_name(0)
    assert gpu["mixing"]["xi"] == pytest.approx(cpu["mixing"]["xi"], rel=0.03)
    assert [row["risk"] for row in gpu["rows"]] == pytest.approx([row["risk"] for row in cpu["rows"]], rel=0.03)


@pytest.mark.parametrize(
    "settings", ["trainer.precision=16", "trainer.precision=auto trainer.compile=true", "teacher.optimizer=muon"]
)
def test_the_fast_paths_undo_the_scale_too(tmp_path, settings):
    assert run(tmp_path, "trainer.accelerator=cuda", *settings.split())["mixing"]["xi"] == pytest.approx(
        -1 / 0.35, rel=0.15
    )


@pytest.mark.parametrize("sampler", ["euler", "dopri5"])
def test_samples_agree(finished, sampler):
    cpu, gpu = (load_model(finished, device).sample(16, sampler=sampler).float() for device in ("cpu", "cuda"))
    assert (cpu - gpu).abs().mean() < 1


def test_scores_agree():
    a, b = (keys.draw_noise((seed,), range(1500), (64,)) * (1 + seed / 10) for seed in range(2))
    cpu, gpu = (ReferenceFeatures(b, torch.device(device)) for device in ("cpu", "cuda"))
    assert gpu.compute_fd(a) == pytest.approx(cpu.compute_fd(a)) and gpu.compute_kid_precision_recall(
        a, 2
    ) == pytest.approx(cpu.compute_kid_precision_recall(a, 2), abs=1e-3)


def test_improve_and_probe(finished, tmp_path):
    rfdistill(
        "improve",
        *loaded(finished, *IMPROVE),
        "eval.samples=300",
        "trainer.accelerator=cuda",
        f"out={tmp_path}/improve",
    )
    rfdistill("probe", *loaded(finished, *SHARED), "trainer.accelerator=cuda", f"out={tmp_path}/probe")
    improved, probed = by_method(tmp_path / "improve"), by_method(tmp_path / "probe")
    assert improved["improved"]["fd"] < improved["best_sampler"]["fd"]
    assert probed["probe"]["risk"] < 1.01 * probed["teacher"]["risk"]


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
def test_two_ranks_over_nccl_agree_with_one(finished, tmp_path):
    for count in (1, 2):
        complete(
            "run",
            *loaded(finished, *BRIEF),
            "trainer.accelerator=cuda",
            f"trainer.devices={count}",
            f"out={tmp_path}/{count}",
        )
    one, two = (results(tmp_path / name) for name in "12")
    assert two["protocol"]["hardware"]["ranks"] == 2 and two["mixing"]["xi"] == pytest.approx(
        one["mixing"]["xi"], rel=0.01
    )
