"""A diffusion pipeline goes through the commands with a Gaussian start, and comes back as the pipeline that it was."""

import json

import pytest
import torch
from diffusers import DDIMPipeline, DDIMScheduler, DiffusionPipeline
from support.builders import build_tiny_unet
from support.commands import (
    SMALL_IMPROVE,
    SMALL_TRAIN,
    TINY_RUN,
    capture_error,
    read_results_json,
    run_cli,
    without_teacher_training,
)

from rfdistill import load_model

TEACHER = ["teacher.path=ddim", "teacher.check=false", "eval.start=0.3"]  # it is untrained, and so unchecked


@pytest.fixture
def pipeline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scheduler = DDIMScheduler(num_train_timesteps=500, beta_schedule="scaled_linear", prediction_type="v_prediction")
    DDIMPipeline(build_tiny_unet(classes=None).module, scheduler).save_pretrained("ddim")
    return DiffusionPipeline.from_pretrained("ddim")


@pytest.mark.slow
def test_a_diffusion_pipeline_is_distilled_scored_again_and_improved(pipeline, tmp_path, capsys):
    run_cli("run", *without_teacher_training(*TINY_RUN), *TEACHER, "out=distilled")
    assert "It is a diffusion model, by its scheduler" in capsys.readouterr().err
    run_cli("evaluate", "run=distilled", "eval.start=0", "logger=csv")
    results = read_results_json(tmp_path / "distilled")
    assert results["protocol"]["teacher"]["prediction"] == "v" and results["protocol"]["teacher"]["timesteps"] == 500
    fds = {row["start"]: row["fd"] for row in results["rows"] if row["method"] == "teacher"}
    assert fds[0.3] < fds[0]  # an untrained network knows less of the digits than their Gaussian does

    sizes = [*without_teacher_training(*SMALL_IMPROVE), "improve.budget=6000", "improve.control=false"]
    run_cli("improve", *sizes, *TEACHER, "improve.curve=[]", "out=improved")
    with pytest.raises(ValueError, match="trust_remote_code"):  # no stock scheduler has our start
        DiffusionPipeline.from_pretrained("improved/model")
    exported, model = (
        DiffusionPipeline.from_pretrained("improved/model", trust_remote_code=True),
        load_model("improved/model"),
    )
    images = exported(latents=(noise := torch.randn(2, 1, 8, 8)), output_type="np").images
    ours = (model.sampling.run(model.field, noise)[:, 0] / 2 + 0.5).clamp(0, 1)
    torch.testing.assert_close(torch.from_numpy(images)[..., 0], ours, atol=1e-4, rtol=0)
    assert model.sampling.start == 0.3 and not torch.equal(model.sample(2), model.sample(2, start=0))
    run_cli("sample", "model=improved/model", "n=2", "out=samples.npz")
    assert json.loads((tmp_path / "improved/model/rfdistill.json").read_text())["timesteps"] == 500


@pytest.mark.slow
def test_improve_for_euler_steps_exports_a_stock_ddim_pipeline(pipeline, tmp_path):
    sizes = [*without_teacher_training(*SMALL_IMPROVE), "improve.budget=2500", "improve.control=false"]
    run_cli("improve", *sizes, *TEACHER[:2], "improve.curve=[]", "eval.sampler=euler", "out=improved")
    results, model = read_results_json(tmp_path / "improved"), load_model("improved/model")
    assert {"ddim", "dpm_solver", "unipc"} <= {trial["sampler"] for trial in results["improve"]["ranking"]}
    assert results["improve"]["corrections"] == ["paths", "matching"] and (model.sampler, model.start) == ("euler", 0)
    exported = DDIMPipeline.from_pretrained("improved/model")
    images = exported(2, torch.Generator().manual_seed(0), num_inference_steps=2, output_type="np").images
    ours = model.sampling.run(model.field, torch.randn(2, 1, 8, 8, generator=torch.Generator().manual_seed(0)))
    torch.testing.assert_close(torch.from_numpy(images)[..., 0], (ours[:, 0] / 2 + 0.5).clamp(0, 1), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("teacher.schedule=sigmoid", "teacher.schedule=sigmoid is not known"),
        ("teacher.schedule=edm teacher.timesteps=10", "teacher.timesteps has no effect"),
        ("teacher.schedule=linear teacher.prediction=v", "does not go with teacher.schedule=linear"),
    ],
)
def test_a_schedule_that_cannot_apply_is_refused(pipeline, capsys, override, message):
    assert message in capture_error(capsys, "run", *without_teacher_training(*TINY_RUN), *TEACHER, *override.split())


@pytest.mark.slow
def test_the_hubs_flat_layout_comes_back_flat(pipeline, tmp_path):
    for file in list(tmp_path.glob("ddim/*/*")):
        file.rename(tmp_path / "ddim" / file.name)
    for component in ("unet", "scheduler"):
        (tmp_path / "ddim" / component).rmdir()
    run_cli("train", *without_teacher_training(*SMALL_TRAIN), *TEACHER, "out=flat")
    exported = DiffusionPipeline.from_pretrained("flat/model")
    assert torch.equal(exported.scheduler.betas, pipeline.scheduler.betas)
    torch.testing.assert_close(exported.unet.state_dict(), pipeline.unet.state_dict())
