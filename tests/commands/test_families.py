"""Each family of models goes through a command, and comes back as a file that its own project's code loads.

torchcfm, rectified-flow, rectified-flow-pytorch, MONAI and diffusers are the real packages. The others are networks
of our own that are saved and called as those projects do.
"""

import argparse
import inspect
import json
import runpy
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import yaml
from support import third_party, user_networks
from support.builders import DIGIT_IMAGES, DIGIT_LABELS, DIGIT_POINTS, NETWORKS_FILE, build_seeded, call_xty
from support.commands import (
    ROOT,
    SMALL_TRAIN,
    TINY_RUN,
    capture_error,
    read_results_json,
    rows_by_method,
    run_cli,
    without_teacher_training,
)
from support.third_party import MONAI_ARGS, TORCHCFM_ARGS, to_hydra_value

from rfdistill import load_model
from rfdistill.flow import keys

TINY_PROBE = [
    *without_teacher_training(*SMALL_TRAIN),
    "data=digits",
    "eval.nfe=2",
    "eval.samples=8",
    "mixing.points=60",
]
LUCIDRAINS_ARGS = {"dim": 8, "dim_mults": [1, 2], "channels": 1, "attn_heads": 1, "attn_dim_head": 8}


def state_with_prefix(prefix, module):
    """Return the state dict of `module` with `prefix` before each name."""
    return {prefix + name: value for name, value in module.state_dict().items()}


def strip_prefix(prefix, state):
    """Return the entries of `state` whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}


def trainable_weights(module):
    return [weight for weight in module.parameters() if weight.requires_grad]


# Each family has two functions. `save_FAMILY` saves a model in `folder` as that project does, and returns the file's
# name and the overrides that read it. `FAMILY_velocity` loads such a file and calls it with that project's code alone.


def save_torchcfm_cifar10(folder, latent_models):
    third_party.save_torchcfm_checkpoint(folder / "otcfm_step_3.pt", steps=3)
    return "otcfm_step_3.pt", [f"teacher.args={to_hydra_value(TORCHCFM_ARGS)}", "teacher.check=false"]


def torchcfm_cifar10_velocity(path, x, t, y):
    from torchcfm.models.unet.unet import UNetModelWrapper

    net = torch.nn.DataParallel(UNetModelWrapper(**TORCHCFM_ARGS, num_heads=4))
    net.load_state_dict(torch.load(path)["ema_model"])
    return net.eval()(t, x, y)


def save_rectified_flow(folder, latent_models):
    from rectified_flow.models.unet import SongUNet, SongUNetConfig

    sizes = {"model_channels": 8, "channel_mult": [1, 1], "num_blocks": 1, "attn_resolutions": []}
    net = build_seeded(SongUNet, SongUNetConfig(8, 1, 1, label_dim=10, **sizes))
    net.save_pretrained(folder)
    shutil.copy(folder / "unet_model.pt", folder / "unet_ema.pt")
    return "unet_ema.pt", ["teacher.check=false"]


def rectified_flow_velocity(path, x, t, y):
    from rectified_flow.models.unet import SongUNet

    return SongUNet.from_pretrained(path.parent, use_ema=True).eval()(x, t, torch.eye(10)[y])


def build_lucidrains_trainer(folder):
    """Return rectified-flow-pytorch's `Trainer` around a small U-Net. It writes to `folder`."""
    from rectified_flow_pytorch import RectifiedFlow, Trainer, Unet

    folders = {"checkpoints_folder": folder, "results_folder": folder / "results"}
    return Trainer(RectifiedFlow(Unet(**LUCIDRAINS_ARGS)), dataset=torch.zeros(16, 1, 8, 8), **folders)


def save_rectified_flow_pytorch(folder, latent_models):
    build_seeded(build_lucidrains_trainer, folder).save("checkpoint.9.pt")
    return "checkpoint.9.pt", [f"teacher.args={to_hydra_value(LUCIDRAINS_ARGS)}", "teacher.check=false"]


def rectified_flow_pytorch_velocity(path, x, t, y):
    flow = build_lucidrains_trainer(path.parent / "scratch").ema_model
    flow.load_state_dict(torch.load(path)["ema_model"])
    return flow.ema_model.model.eval()(x, times=t)


def save_diffusers_dit(folder, latent_models):
    shutil.copytree(latent_models / "dit", folder / "pipeline")
    return "pipeline", ["eval.guidance=1.5"]


def diffusers_dit_velocity(path, x, t, y):
    from diffusers import DiTPipeline

    return -DiTPipeline.from_pretrained(path.parent).transformer(x, 1000 * (1 - t), y).sample


def save_flow_matching(folder, latent_models):
    net = user_networks.train_flow(
        build_seeded(user_networks.ExtraDictMlp, labels=11),
        lambda m, x, t, y: m(x, t, {"label": y}),
        DIGIT_POINTS,
        DIGIT_LABELS,
        null_class=10,
    )
    ema = torch.nn.ParameterList(trainable_weights(net))
    state = state_with_prefix("model.", user_networks.ExtraDictMlp(labels=11))
    state |= state_with_prefix("shadow_params.", ema)
    torch.save({"model": {"num_updates": torch.tensor(9), **state}, "args": argparse.Namespace()}, folder / "last.pth")
    return "last.pth", [
        f"teacher.network={NETWORKS_FILE}:ExtraDictMlp",
        "teacher.args={labels:11}",
        "eval.guidance=1.5",
    ]


def flow_matching_velocity(path, x, t, y):
    net, state = user_networks.ExtraDictMlp(labels=11), torch.load(path, weights_only=False)["model"]
    net.load_state_dict(strip_prefix("model.", state))
    for weight, average in zip(trainable_weights(net), strip_prefix("shadow_params.", state).values(), strict=True):
        weight.copy_(average)
    return net(x, t, extra={"label": y})


def build_gnobitab_network():
    return user_networks.ConfigObjectMlp(SimpleNamespace(model=SimpleNamespace(nf=128)))


def save_gnobitab_cifar10(folder, latent_models):
    net = user_networks.train_flow(
        build_seeded(build_gnobitab_network), lambda m, x, t, y: m(x, 999 * t), DIGIT_POINTS, DIGIT_LABELS
    )
    ema = {"decay": np.float64(0.999), "shadow_params": [weight.detach() for weight in trainable_weights(net)]}
    torch.save(
        {"model": state_with_prefix("module.", build_gnobitab_network()), "ema": ema, "step": np.int64(9)},
        folder / "checkpoint_8.pth",
    )
    return "checkpoint_8.pth", [
        f"teacher.network={NETWORKS_FILE}:ConfigObjectMlp",
        "teacher.args={config:{model:{nf:128}}}",
    ]


def gnobitab_cifar10_velocity(path, x, t, y):
    net, saved = torch.nn.DataParallel(build_gnobitab_network()), torch.load(path, weights_only=False)
    net.load_state_dict(saved["model"])
    for weight, average in zip(trainable_weights(net), saved["ema"]["shadow_params"], strict=True):
        weight.copy_(average)
    return net(x, 999 * t)


def save_latent_checkpoint(folder, latent_models, name, call, target):
    """Train the network class `name` on latents, and save it as SiT and REPA do, with the VAE beside it."""
    shutil.copytree(latent_models / "vae", folder / "vae")
    latents = torch.load(latent_models / "latents.pt")
    net = user_networks.train_flow(
        build_seeded(getattr(user_networks, name), labels=11), call, latents, DIGIT_LABELS, target, null_class=10
    )
    saved = {"model": type(net)(labels=11).state_dict(), "ema": net.state_dict(), "args": argparse.Namespace(seed=0)}
    torch.save(saved, folder / "0400000.pt")
    return "0400000.pt", [
        f"teacher.network={NETWORKS_FILE}:{name}",
        "teacher.args={labels:11}",
        f"teacher.vae={folder}/vae",
    ]


def save_sit(folder, latent_models):
    return save_latent_checkpoint(folder, latent_models, "Mlp", call_xty, "velocity")


def sit_velocity(path, x, t, y):
    net = user_networks.Mlp(labels=11)
    net.load_state_dict(torch.load(path, weights_only=False)["ema"])
    return net(x, t, y)


def save_repa(folder, latent_models):
    return save_latent_checkpoint(
        folder, latent_models, "ProjectorMlp", lambda m, x, t, y: m(x, 1 - t, y)[0], "backwards"
    )


def repa_velocity(path, x, t, y):
    net = user_networks.ProjectorMlp(labels=11)
    net.load_state_dict(torch.load(path, weights_only=False)["ema"])
    return -net(x, 1 - t, y)[0]


def save_jit(folder, latent_models):
    net = user_networks.train_flow(
        build_seeded(user_networks.Mlp, labels=11), call_xty, DIGIT_POINTS, DIGIT_LABELS, "data", null_class=10
    )
    states = {
        name: state_with_prefix("net.", user_networks.Mlp(labels=11)) for name in ("model", "model_ema1", "model_ema2")
    }
    torch.save(states | {"model_ema1": state_with_prefix("net.", net)}, folder / "checkpoint-last.pth")
    return "checkpoint-last.pth", [
        f"teacher.network={NETWORKS_FILE}:Mlp",
        "teacher.args={labels:11}",
        "eval.sampler=heun",
    ]


def jit_velocity(path, x, t, y):
    net = user_networks.Mlp(labels=11)
    net.load_state_dict(strip_prefix("net.", torch.load(path)["model_ema1"]))
    return (net(x, t, y) - x) / (1 - t[:, None, None, None])


FAMILIES = sorted(path.stem for path in (ROOT / "configs/family").glob("*.yaml"))


def probe_and_export(family, folder, latent_models):
    """Save a model of `family` and run `probe` on it. Return the exported file, inputs (x, t, y) and our velocity."""
    (folder / "original").mkdir(parents=True)
    file, settings = globals()[f"save_{family}"](folder / "original", latent_models)
    # probe changes the weights, and always exports them.
    run_cli(
        "probe",
        *TINY_PROBE,
        f"family={family}",
        f"teacher.path={folder}/original/{file}",
        *settings,
        "probe.images=200",
        f"out={folder}/run",
    )
    manifest = json.loads((folder / "run/model/rfdistill.json").read_text())
    config = yaml.safe_load((folder / "run/config.yaml").read_text())
    model = load_model(folder / "run", network=config["teacher"]["network"])
    points = (
        keys.draw_noise((0,), range(3), manifest["point_shape"]),
        torch.tensor([0.1, 0.5, 0.8]),
        torch.tensor([0, 4, 9]),
    )
    return folder / "run/model" / file, points, model.field(*points)


@pytest.mark.slow
def test_every_familys_export_gives_the_same_velocity_in_its_own_code_without_rfdistill(tmp_path, latent_models):
    assert len(FAMILIES) == 9
    torch.save(
        {family: probe_and_export(family, tmp_path / family, latent_models) for family in FAMILIES},
        tmp_path / "expected.pt",
    )
    helpers = [
        strip_prefix,
        trainable_weights,
        build_gnobitab_network,
        build_lucidrains_trainer,
        *(globals()[f"{family}_velocity"] for family in FAMILIES),
    ]
    script = "\n".join(
        [
            f"import sys, torch\nfrom types import SimpleNamespace\nsys.path.append({str(ROOT / 'tests/support')!r})",
            f"import user_networks\nTORCHCFM_ARGS, LUCIDRAINS_ARGS = {TORCHCFM_ARGS}, {LUCIDRAINS_ARGS}",
            "torch.set_grad_enabled(False)",
            *map(inspect.getsource, helpers),
            "for family, (path, points, expected) in torch.load('expected.pt', weights_only=False).items():",
            "    velocity = globals()[family + '_velocity'](path, *points)",
            "    assert velocity.allclose(expected, atol=1e-4) and expected.abs().mean() > 0.05, family",
            "assert 'rfdistill' not in sys.modules",
        ]
    )
    process = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr


class ColorConv(torch.nn.Conv2d):
    """Takes three channels, and a dictionary of extras that must be given, as flow_matching's U-Net does."""

    def __init__(self):
        super().__init__(3, 3, 1)

    def forward(self, x, t, extra):
        x = x + extra["hint"] if "hint" in extra else x
        return super().forward(x) * t[:, None, None, None]


def test_the_channel_count_is_advised_although_the_likeliest_call_runs_on_no_shape(tmp_path, capsys):
    torch.save(ColorConv().state_dict(), tmp_path / "net.pt")
    teacher_args = [f"teacher.network={__file__}:ColorConv", f"teacher.path={tmp_path}/net.pt"]
    error = capture_error(capsys, "probe", *TINY_PROBE, *teacher_args, f"out={tmp_path}/run")
    assert "as [x,t,empty]" in error and "to have 3 channels" in error and error.endswith("set data.channels=3.")


@pytest.mark.slow
def test_monais_unet_loads_with_only_its_class_arguments_and_checkpoint(tmp_path):
    net = third_party.save_monai_checkpoint(tmp_path / "unet.pt", steps=200)
    name, out = "monai.networks.nets:DiffusionModelUNet", tmp_path / "run"
    teacher_args = [f"teacher.network={name}", f"teacher.args={to_hydra_value(MONAI_ARGS)}"]
    sizes = [*without_teacher_training(*TINY_RUN), "scale=1", "student.steps=1", "mixing.points=60", "eval.nfe=4"]
    run_cli("run", *sizes, *teacher_args, f"teacher.path={tmp_path}/unet.pt", f"out={out}")

    manifest = json.loads((out / "model/rfdistill.json").read_text())
    assert [manifest[key] for key in ("call", "convention", "time_scale", "prediction", "pixels")] == [
        ["x", "t", "class_labels:y"],
        "data_to_noise",
        1000,
        "negative_velocity",
        [0, 1],
    ]
    assert rows_by_method(out)["teacher"]["accuracy"] > 0.7
    x, y = keys.draw_noise((0,), range(3), (1, 8, 8)), torch.tensor([0, 4, 9])
    # At scale 1 the student starts as the teacher and stays so, and so the export is the teacher.
    velocity = load_model(out, network=name).field(x, torch.tensor([0, 0.5, 0.75]), y)
    assert velocity.allclose(net(x, torch.tensor([1000, 500, 250]), class_labels=y), atol=1e-4)


@pytest.mark.slow
def test_a_guided_latent_checkpoint_goes_through_run_evaluate_and_sample(tmp_path, latent_models, capsys, monkeypatch):
    file, settings = save_repa(tmp_path, latent_models)
    out = tmp_path / "run"
    teacher_args = [f"teacher.path={tmp_path}/{file}", *settings, "eval.guidance=2", "data.flips=true"]
    run_cli(
        "run", *without_teacher_training(*TINY_RUN), *teacher_args, "student.steps=150", "student.lr=3e-3", f"out={out}"
    )
    stderr = capsys.readouterr().err
    assert "EMA weights in ema" in stderr and "teacher.convention=data_to_noise" in stderr and "null_class=10" in stderr
    assert read_results_json(out)["mixing"]["xi"] == pytest.approx(-1 / 0.35, rel=0.1)
    (tmp_path / file).unlink()
    shutil.rmtree(tmp_path / "vae")

    run_cli("evaluate", f"run={out}", "eval.sampler=[heun,dopri5]", "eval.guidance=1", "eval.samples=10", "logger=csv")
    assert "Encoding" not in capsys.readouterr().err
    calls = {
        (row["sampler"], row["guidance"]): row["network_calls"]
        for row in read_results_json(out)["rows"]
        if row["method"] == "sd"
    }
    assert calls.pop(("dopri5", 1)) > 24 and calls == {("euler", 2): 8, ("heun", 1): 8}
    assert rows_by_method(out, sampler="dopri5")["sd"]["accuracy"] > 0.5

    sample = ["sample", f"model={out}", "n=3", f"out={tmp_path}/samples"]
    assert "network=path/to/file.py:ProjectorMlp" in capture_error(capsys, *sample)
    run_cli(*sample, f"network={NETWORKS_FILE}:ProjectorMlp")
    assert len(list((tmp_path / "samples").glob("0*.png"))) == 3
    model = load_model(out, network=f"{NETWORKS_FILE}:ProjectorMlp")
    noise = keys.draw_noise((0,), range(2), model.point_shape)
    modules = [network.module for _, network in model.field._terms]
    latents = runpy.run_path(str(out / "model/sample.py"))["sample"](modules, noise, torch.arange(2))
    ours = model.space.decode(model.sampling.run(model.field, noise, torch.arange(2)))
    torch.testing.assert_close(
        model.space.pixels.decode(model.space.model.decode(latents).sample), ours, atol=1e-3, rtol=0
    )
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "somebody else"))
    assert "have not named on this machine" in capture_error(capsys, "evaluate", f"run={out}")


@pytest.mark.slow
def test_a_teacher_trained_with_label_dropout_can_be_guided(tmp_path, capsys):
    sizes = [*SMALL_TRAIN, "teacher.steps=150", "eval.nfe=4", "eval.samples=100"]
    assert "label_dropout=0.1" in capture_error(capsys, "train", *sizes, "eval.guidance=2")
    run_cli("train", *sizes, "teacher.label_dropout=0.2", f"out={tmp_path}/run")
    run_cli("evaluate", f"run={tmp_path}/run", "eval.guidance=2.5", "logger=csv")
    run_cli("evaluate", f"run={tmp_path}/run", "eval.guidance=0", "logger=csv")
    usual, guided, unconditional = read_results_json(tmp_path / "run")["rows"][:3]
    assert unconditional["accuracy"] < 0.25 < usual["accuracy"] < guided["accuracy"] and guided["network_calls"] == 8
    run_cli("report", f"runs={tmp_path}")
    assert (tmp_path / "table.md").read_text().count("4 Euler") == 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["torchcfm", "batch norm", "latent dit"])
def test_xi_is_near_minus_one_over_the_scale_for_third_party_checkpoints(tmp_path, kind):
    path = tmp_path / "checkpoint.pt"
    if kind == "torchcfm":
        third_party.save_torchcfm_checkpoint(path, steps=700)
        teacher_args = [
            "teacher.network=torchcfm.models.unet.unet:UNetModelWrapper",
            f"teacher.args={to_hydra_value(TORCHCFM_ARGS)}",
        ]
    elif kind == "batch norm":
        net = build_seeded(user_networks.BatchNormUNet)
        user_networks.train_flow(net, call_xty, DIGIT_IMAGES, DIGIT_LABELS, target="data", steps=500)
        torch.save(net.state_dict(), path)
        teacher_args = [f"teacher.network={NETWORKS_FILE}:BatchNormUNet"]
    else:
        vae, latents = third_party.train_autoencoder(steps=150)
        path = third_party.save_dit_pipeline(tmp_path / "dit", vae, latents, steps=500)
        teacher_args = ["eval.guidance=1.5"]
    scoring = ["eval.methods=[sd]", "eval.nfe=8", "eval.samples=100", "logger=csv"]
    run_cli("run", "data=digits", "scale=0.35", f"teacher.path={path}", *teacher_args, *scoring, f"out={tmp_path}/run")
    rows = rows_by_method(tmp_path / "run")
    assert read_results_json(tmp_path / "run")["mixing"]["xi"] == pytest.approx(-1 / 0.35, rel=0.1)
    assert rows["sd"]["fd"] < rows["teacher"]["fd"] / 2
