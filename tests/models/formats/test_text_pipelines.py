"""A pipeline's own call, and ours, give the same images: for the teacher, and for an export."""

import re
import runpy

import diffusers
import pytest
import torch
from peft import PeftModel
from support.commands import capture_error, read_results_json, run_cli
from support.pipelines import PROMPTS, build_pipeline

import rfdistill
from rfdistill.errors import UserError
from rfdistill.flow import keys
from rfdistill.flow.conditions import Conditions
from rfdistill.flow.sampling import Sampling
from rfdistill.models.export import ExportInfo, export_model
from rfdistill.models.formats.text_pipeline import find_pipeline_class
from rfdistill.models.lora import add_adapter
from rfdistill.models.prompted import PipelineRequest, load_conditions, load_pipeline
from rfdistill.storage.cache import Cache

KINDS = ["sd", "sdxl", "sd3", "flux", "pixart", "sana"]
CPU = torch.device("cpu")
FEATURES = "def thumbnails(images):\n    return images[:, :, ::4, ::4].flatten(1) / 255\n"


def load(kind, folder, change=lambda pipeline: None, **options):
    """Save a pipeline, and return it, its options, and the teacher with two prompts' conditions and noise."""
    pipeline, needed = build_pipeline(kind)
    change(pipeline)
    pipeline.save_pretrained(folder / "pipeline")
    cache = Cache(folder / "cache")
    model = load_pipeline(folder / "pipeline", PipelineRequest(needed | options, 5, [1, 3]), cache, CPU)
    given = Conditions({name: torch.tensor(rows) for name, rows in load_conditions(model, PROMPTS[:2], cache).items()})
    noise = keys.draw_noise((0,), range(2), tuple(model.network.adapter.recorded.shape))
    return diffusers.DiffusionPipeline.from_pretrained(folder / "pipeline"), needed, model, given, noise


def assert_same(pipeline, options, model, ours, noise):
    """Check that the stock `pipeline` makes the latents `ours` from `noise`, and that we decode them as it does."""
    pack = model.network.adapter.pack
    pipeline.set_progress_bar_config(disable=True)
    latents, images = (
        pipeline(PROMPTS[:2], **options, latents=pack(noise), output_type=kind).images for kind in ("latent", "pt")
    )
    assert (pack(ours) - latents).abs().max() < 1e-4 * latents.abs().max()
    torch.testing.assert_close((model.vae.decode(ours) / 2 + 0.5).clamp(0, 1), images, atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_teacher_and_its_export_sample_as_the_stock_pipeline_does(kind, tmp_path):
    pipeline, options, model, given, noise = load(kind, tmp_path)
    teacher = model.network
    own = teacher.adapter.get_own_sampling(teacher)
    assert (own.guidance == 1) == (kind == "flux")  # whose guidance is an embedding
    assert_same(pipeline, options | {"num_inference_steps": 5}, model, own.run(teacher, noise, given), noise)

    student = add_adapter(teacher, 2)
    for name, weight in student.named_parameters():
        if "lora_B" in name:
            weight.data.normal_(std=0.05)
    for steps in (1, 3):
        sampling, folder = teacher.fit_to_loader(Sampling(steps)), tmp_path / f"export{steps}"
        info = ExportInfo(tuple(model.vae.decode(noise).shape[1:]), tuple(noise.shape[1:]), None, sampling, True)
        export_model(folder, {"a": [1.0]}, {"a": student}, info, "card", model.vae, is_sampler_chosen=True)
        ours, exported = sampling.run(student, noise, given), diffusers.DiffusionPipeline.from_pretrained(folder)
        call = options | {"num_inference_steps": steps} | ({} if kind == "flux" else {"guidance_scale": 1.0})
        assert_same(exported, call, model, ours, noise)
    assert (ours - sampling.run(teacher, noise, given)).abs().max() > 1e-3 * ours.abs().max()

    name = find_pipeline_class(folder)[1]
    script = runpy.run_path(str(folder / "sample.py"))["sample"](getattr(exported, name), noise, given.tensors)
    assert (script - model.vae.unscale(ours)).abs().max() < 1e-4 * script.abs().max()
    loaded = rfdistill.load_model(folder)
    assert loaded.sample(2, conditions={"prompt": PROMPTS[:2]}).equal(loaded.sample(2, conditions=given.tensors))

    pipeline.scheduler = exported.scheduler
    if hasattr(pipeline, "load_lora_weights"):  # which PixArt's has not
        pipeline.load_lora_weights(folder / "adapter")
        assert_same(pipeline, call, model, ours, noise)
        pipeline.unload_lora_weights()
    setattr(pipeline, name, PeftModel.from_pretrained(getattr(pipeline, name), folder / "adapter").merge_and_unload())
    assert_same(pipeline, call, model, ours, noise)


def test_a_scheduler_that_adds_noise_has_ddim_stand_in(tmp_path):
    def add_noise(pipeline):
        pipeline.scheduler = diffusers.EulerAncestralDiscreteScheduler.from_config(pipeline.scheduler.config)

    teacher = load("sd", tmp_path, add_noise)[2].network
    assert teacher.adapter.get_own_sampling(teacher).sampler == "ddim"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"guidance_rescale": 0.9, "guidance_scale": 50}, "differs from the pipeline's own"),
        ({"hieght": 8}, "has no argument hieght"),
    ],
)
def test_options_that_cannot_be_followed_are_refused(options, message, tmp_path):
    with pytest.raises(UserError, match=message):
        load("sd", tmp_path, **options)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (
            '{"_class_name": "WanPipeline", "transformer": ["diffusers", "A"], "vae": ["diffusers", "B"]}',
            "a prompt alone",
        ),
        ('{"_class_name": "FluxPipeline", "transformer": ["evil", "A"]}', "never decides what is imported"),
    ],
)
def test_a_pipeline_is_refused_by_its_index_alone(index, message, tmp_path):
    (tmp_path / "model_index.json").write_text(index)
    with pytest.raises(UserError, match=message):
        find_pipeline_class(tmp_path)


@pytest.mark.slow
def test_a_pipeline_is_improved_from_its_prompts_and_the_cards_call_gives_our_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "judge.py").write_text(FEATURES)
    pipeline, options = build_pipeline("sd3")
    prompts = [f"{prompt} <b>{last}" for prompt in PROMPTS for last in "jklmnopqrstu"]
    result = rfdistill.improve(
        pipeline,
        prompts,
        nfe=2,
        out="run",
        budget=14_000,
        samples=40,
        corrections=["paths"],
        teacher={"options": options, "nfe": 6},
        eval={"features": ["judge.py:thumbnails"]},
        precision="32",
    )
    results = read_results_json(tmp_path / "run")
    assert "reference is the teacher" in result.verdict and results["protocol"]["data"]["name"] == "prompts"
    assert {row["method"]: row["network_calls"] for row in result.rows}["original"] == 12
    page = (tmp_path / "run/report.html").read_text()
    assert "&lt;b&gt;" in page and "<b>j" not in page

    (tmp_path / "prompts.csv").write_text("id;Caption\n1;a photograph\n", "utf-16")
    run_cli("sample", "model=run/model", "conditions=prompts.csv", "out=ours.npz")
    card = re.search(r"```python\n(.*?)```", (tmp_path / "run/model/README.md").read_text(), re.DOTALL)[1]
    scope = {"noise": keys.draw_noise((0, "sample"), range(1), (4, 8, 8))}
    exec(
        card.replace("path/to/model", "run/model").replace(").images", ", latents=noise, output_type='pt').images"),
        scope,
    )
    ours = result.sample(1, conditions={"prompt": ["a photograph"]})
    assert (ours - 255 * scope["images"]).abs().max() < 1
    assert result.sampling.guidance == 1 and result.sampling.calls == 2


@pytest.mark.slow
def test_the_commands_take_a_pipelines_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "judge.py").write_text(FEATURES)
    (tmp_path / "prompts.txt").write_text("\n".join(PROMPTS))
    build_pipeline("flux")[0].save_pretrained("flux")
    options = "teacher.options={height:16,width:16,max_sequence_length:8}"
    assert "add data=prompts" in capture_error(capsys, "improve", "teacher.path=flux", "data=digits")
    run_cli("sample", "model=flux", "conditions=prompts.txt", options, "nfe=2", "out=samples")
    assert len(list((tmp_path / "samples").glob("0*.png"))) == len(PROMPTS)
    sizes = ["eval.features=judge.py:thumbnails", "eval.samples=8", "eval.nfe=1", "teacher.nfe=3", "logger=csv"]
    given = ["teacher.path=flux", "data=prompts", "data.root=prompts.txt", options, "improve.corrections=paths"]
    run_cli("improve", *given, *sizes, "improve.budget=1500", "improve.lora=2", "out=run")
    run_cli("evaluate", "run=run", "eval.samples=6", "logger=csv")
    assert {row["samples"] for row in read_results_json(tmp_path / "run")["rows"]} == {6, 8}
