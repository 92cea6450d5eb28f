"""A LeRobot policy's demonstrations are cut as LeRobot cuts them, and its export runs in LeRobot's own loop."""

import json
import runpy

import numpy as np
import pytest
import torch
from support.builders import make_data_settings
from support.commands import ROOT, read_results_json, run_cli

from rfdistill import load_model
from rfdistill.errors import UserError
from rfdistill.flow import keys
from rfdistill.flow.conditions import Conditions
from rfdistill.flow.sampling import Sampling
from rfdistill.models.conditioning import Conditioning
from rfdistill.models.convention import Convention, default_timing
from rfdistill.models.export import ExportInfo, export_model
from rfdistill.models.formats import folders
from rfdistill.models.formats.demonstrations import read_demonstrations
from rfdistill.models.schedule import read_scheduler
from rfdistill.models.stock_schedulers import build_owner_sampling
from rfdistill.storage.cache import Cache

pytestmark = pytest.mark.lerobot
STATE, CAMERA, CPU = "observation.state", "observation.images.top", torch.device("cpu")
RANDOM = np.random.default_rng(0)
FRAMES = {
    STATE: RANDOM.uniform(0, 500, (30, 3)).astype(np.float32),
    CAMERA: RANDOM.integers(0, 256, (30, 1, 1, 3), dtype=np.uint8).repeat(32, 1).repeat(32, 2),
    "action": RANDOM.uniform(-40, 90, (30, 2)).astype(np.float32),
}
EPISODES = np.arange(30) // 10


def save_policy(folder, **changes):
    """Save an untrained policy with a camera and its processors."""
    from lerobot.configs.types import FeatureType, PolicyFeature
    from lerobot.policies.diffusion.modeling_diffusion import DiffusionConfig, DiffusionPolicy
    from lerobot.policies.diffusion.processor_diffusion import make_diffusion_pre_post_processors

    torch.manual_seed(0)
    inputs = {STATE: PolicyFeature(FeatureType.STATE, (3,)), CAMERA: PolicyFeature(FeatureType.VISUAL, (3, 32, 32))}
    sizes = {"horizon": 8, "n_action_steps": 4, "down_dims": (8, 16), "diffusion_step_embed_dim": 16}
    outputs = {"action": PolicyFeature(FeatureType.ACTION, (2,))}
    config = DiffusionConfig(input_features=inputs, output_features=outputs, device="cpu", **sizes, **changes)
    statistics = {name: {"min": FRAMES[name].min(0), "max": FRAMES[name].max(0)} for name in (STATE, "action")}
    statistics[CAMERA] = {"mean": np.full((3, 1, 1), 0.4), "std": np.full((3, 1, 1), 0.2)}
    for part in (DiffusionPolicy(config), *make_diffusion_pre_post_processors(config, statistics)):
        part.save_pretrained(folder)
    return folder


def act_in_lerobots_loop(folder, windows, noise):
    """Return the policy in `folder`, and the actions of its decision after the frames `windows` `[B, 2, ...]`."""
    from lerobot.policies.diffusion.modeling_diffusion import DiffusionPolicy
    from lerobot.policies.factory import make_pre_post_processors

    policy = DiffusionPolicy.from_pretrained(folder, strict=True)
    preprocess, postprocess = make_pre_post_processors(policy.config, folder)
    steps, actions = policy.config.n_action_steps, []
    for frame in [0] * steps + [1] * steps:  # the second decision has seen both frames
        batch = preprocess({name: rows[:, frame] for name, rows in windows.items()})
        actions.append(postprocess(policy.select_action(batch, noise=noise)))
    return policy, torch.stack(actions[steps:], 1)


@pytest.mark.parametrize(("prediction", "steps"), [("epsilon", 1), ("epsilon", 4), ("sample", 2), ("epsilon", None)])
def test_select_action_on_an_export_gives_our_samples_in_as_many_calls(prediction, steps, tmp_path):
    network = folders.load_network(save_policy(tmp_path / "policy", prediction_type=prediction))
    scheduler = network.adapter.scheduler_config
    windows = {STATE: torch.tensor(FRAMES[STATE][:6]), CAMERA: torch.tensor(FRAMES[CAMERA][:6]).movedim(3, 1) / 255}
    windows = {name: rows.unflatten(0, (3, 2)) for name, rows in windows.items()}
    given = Conditions(network.adapter.processors.encode(windows))
    fields = read_scheduler(scheduler) | {"pixels": Convention.from_record({"pixels": "values"}).pixels}
    network = network.with_convention(Convention(**default_timing(fields, 1) | fields))
    network = network.with_conditioning(Conditioning(given[:1]))
    sampling = network.fit_to_loader(Sampling(steps)) if steps else build_owner_sampling(network, scheduler, 10)
    export_model(tmp_path / "model", {"a": [1.0]}, {"a": network}, ExportInfo((8, 2), (8, 2), None, sampling), "card")

    noise = keys.draw_noise((0, "sample"), range(3), (8, 2))
    scored = sampling.run(network, noise, given)
    assert scored.abs().max() <= 1 + 1e-5  # the owner's clipping
    policy, actions = act_in_lerobots_loop(tmp_path / "model", windows, noise)
    low, high = torch.tensor(FRAMES["action"]).aminmax(dim=0)
    expected = low + (scored + 1) / 2 * (high - low)
    torch.testing.assert_close(actions, expected[:, 1:5], atol=0.05, rtol=0)
    assert len(policy.diffusion.noise_scheduler.timesteps) == (steps or 10)
    torch.testing.assert_close(
        load_model(tmp_path / "model").sample(3, conditions=windows), expected, atol=0.05, rtol=0
    )
    script = runpy.run_path(str(tmp_path / "model/sample.py"))["sample"]
    torch.testing.assert_close(script(policy.diffusion.unet, noise, given.tensors), scored, atol=1e-3, rtol=0)


@pytest.mark.parametrize("pictures", ["image", "video"])
def test_arrays_and_a_lerobot_data_set_give_lerobots_own_windows(pictures, tmp_path):
    from lerobot.datasets.lerobot_dataset import LeRobotDataset

    features = {name: {"dtype": "float32", "shape": rows.shape[1:], "names": None} for name, rows in FRAMES.items()}
    features[CAMERA] |= {"dtype": pictures, "names": ["height", "width", "channels"]}
    writer = LeRobotDataset.create("me/demos", 10, features, root=tmp_path / "demos", vcodec="h264")
    for row in range(30):
        writer.add_frame({name: rows[row] for name, rows in FRAMES.items()} | {"task": "push"})
        if row % 10 == 9:
            writer.save_episode(parallel_encoding=False)
    writer.finalize()
    np.savez(tmp_path / "frames.npz", **FRAMES, episode=EPISODES)
    adapter = folders.load_network(save_policy(tmp_path / "policy")).adapter
    offsets = dict.fromkeys((STATE, CAMERA), (-1, 0)) | {"action": range(-1, 7)}
    times = {name: [offset / 10 for offset in each] for name, each in offsets.items()}
    theirs = LeRobotDataset("me/demos", tmp_path / "demos", delta_timestamps=times, video_backend="pyav")
    batch = adapter.processors.preprocess(torch.utils.data.default_collate([theirs[row] for row in range(30)]))
    with torch.no_grad():
        stacked = batch | {"observation.images": batch[CAMERA][:, :, None]}
        expected = adapter.processors.policy.diffusion._prepare_global_conditioning(stacked)

    for root in ("demos", *(["frames.npz"] if pictures == "image" else [])):  # a video is lossy
        settings = make_data_settings("folder", tmp_path / root)
        examples = read_demonstrations(adapter, CPU, settings, Cache(tmp_path / "cache"))
        torch.testing.assert_close(examples.images.read()[0], batch["action"])
        torch.testing.assert_close(
            examples.images.read_conditions().tensors["global_cond"], expected, atol=1e-4, rtol=0
        )
        assert examples.groups[1] == EPISODES.astype(str).tolist()


def test_what_does_not_fit_a_policy_is_refused_by_its_cause(tmp_path):
    adapter = folders.load_network(folder := save_policy(tmp_path / "policy")).adapter
    for changes, message in [
        ({}, "does not say where its episodes end"),
        ({"episode": np.arange(30) % 3}, "do not follow each other"),
        ({"episode": EPISODES, STATE: FRAMES[STATE][:, :2]}, f"A frame of {STATE} is 2"),
    ]:
        np.savez(tmp_path / "frames.npz", **FRAMES | changes)
        with pytest.raises(UserError, match=message):
            read_demonstrations(adapter, CPU, make_data_settings("folder", tmp_path / "frames.npz"), Cache(tmp_path))
    (folder / "policy_preprocessor.json").write_text(json.dumps({"steps": [{"class": "os.system"}]}))
    with pytest.raises(UserError, match="never decides what is imported"):
        folders.load_network(folder)


def test_the_example_policy_is_improved_and_scored_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    example = runpy.run_path(str(ROOT / "examples/pusht_lerobot.py"))
    state = RANDOM.uniform(100, 400, (600, 5))
    np.savez("pusht.npz", state=state, action=state[:, :2] + 20, episode=np.arange(600) // 20)
    example["train"]("pusht.npz", steps=3)
    sizes = ["teacher.check=false", "eval.nfe=1", "eval.samples=60", "improve.budget=4000", "logger=csv"]
    run_cli("improve", "teacher.path=policy", "data=folder", "data.root=frames.npz", *sizes, "out=run")
    run_cli("evaluate", "run=run", "eval.samples=40", "logger=csv")
    results = read_results_json(tmp_path / "run")
    assert "groups of episode_index" in results["protocol"]["data"]["split_rule"]
    assert {row["method"]: row["network_calls"] for row in results["rows"]}["original"] == 10
    assert json.loads((tmp_path / "run/model/config.json").read_text())["num_inference_steps"] == 1
    example["play"]("run/model", episodes=2)
