"""Each family of models goes through a command, and comes back as a file that its owner's code loads.

torchcfm, rectified-flow, rectified-flow-pytorch and diffusers are the real packages. The others are networks of
our own that are saved and called as those projects do.
"""

import argparse
import inspect
import json
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import yaml
from support import owners, theirs
from support.commands import BRIEF, ROOT, SHARED, by_method, refusal, results, rfdistill, untrained
from support.theirs import IMAGES, LABELS, OWNERS, TORCHCFM, UNIT, plain, seeded, typed

from rfdistill import load_model
from rfdistill.flow import keys

FEW = [*untrained(*SHARED), "data=digits", "eval.nfe=2", "eval.samples=8", "mixing.points=60"]
LUCID = {"dim": 8, "dim_mults": [1, 2], "channels": 1, "attn_heads": 1, "attn_dim_head": 8}


def prefixed(prefix, module):
    return {prefix + name: value for name, value in module.state_dict().items()}


def stripped(prefix, state):
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}


def trained(module):
    return [weight for weight in module.parameters() if weight.requires_grad]


@pytest.fixture(scope="module")
def vae():
    return theirs.autoencoder(100)


# Each family saves a model in `folder`, and returns its settings. Beside it is how its owner loads and calls it.


def torchcfm_cifar10(folder, vae):
    theirs.torchcfm_checkpoint(folder / "otcfm_step_3.pt", 3)
    return "otcfm_step_3.pt", [f"teacher.args={typed(TORCHCFM)}", "teacher.check=false"]


def torchcfm_cifar10_velocity(path, x, t, y):
    from torchcfm.models.unet.unet import UNetModelWrapper

    net = torch.nn.DataParallel(UNetModelWrapper(**TORCHCFM, num_heads=4))
    net.load_state_dict(torch.load(path)["ema_model"])
    return net.eval()(t, x, y)


def rectified_flow(folder, vae):
    from rectified_flow.models.unet import SongUNet, SongUNetConfig

    sizes = {"model_channels": 8, "channel_mult": [1, 1], "num_blocks": 1, "attn_resolutions": []}
    net = seeded(SongUNet, SongUNetConfig(8, 1, 1, label_dim=10, **sizes))
    net.save_pretrained(folder)
    shutil.copy(folder / "unet_model.pt", folder / "unet_ema.pt")
    return "unet_ema.pt", ["teacher.check=false"]


def rectified_flow_velocity(path, x, t, y):
    from rectified_flow.models.unet import SongUNet

    return SongUNet.from_pretrained(path.parent, use_ema=True).eval()(x, t, torch.eye(10)[y])


def lucid_trainer(folder):
    from rectified_flow_pytorch import RectifiedFlow, Trainer, Unet

    places = {"checkpoints_folder": folder, "results_folder": folder / "results"}
    return Trainer(RectifiedFlow(Unet(**LUCID)), dataset=torch.zeros(16, 1, 8, 8), **places)


def rectified_flow_pytorch(folder, vae):
    seeded(lucid_trainer, folder).save("checkpoint.9.pt")
    return "checkpoint.9.pt", [f"teacher.args={typed(LUCID)}", "teacher.check=false"]


def rectified_flow_pytorch_velocity(path, x, t, y):
    flow = lucid_trainer(path.parent / "scratch").ema_model
    flow.load_state_dict(torch.load(path)["ema_model"])
    return flow.ema_model.model.eval()(x, times=t)


def diffusers_dit(folder, vae):
    theirs.dit_pipeline(folder / "pipeline", *vae, steps=300)
    return "pipeline", ["eval.guidance=1.5"]


def diffusers_dit_velocity(path, x, t, y):
    from diffusers import DiTPipeline

    return -DiTPipeline.from_pretrained(path.parent).transformer(x, 1000 * (1 - t), y).sample


def flow_matching(folder, vae):
    net = owners.train(seeded(owners.Extra, labels=11), lambda m, x, t, y: m(x, t, {"label": y}), UNIT, LABELS, null=10)
    state = prefixed("model.", owners.Extra(labels=11)) | prefixed(
        "shadow_params.", torch.nn.ParameterList(trained(net))
    )
    torch.save({"model": {"num_updates": torch.tensor(9), **state}, "args": argparse.Namespace()}, folder / "last.pth")
    return "last.pth", [f"teacher.network={OWNERS}:Extra", "teacher.args={labels:11}", "eval.guidance=1.5"]


def flow_matching_velocity(path, x, t, y):
    net, state = owners.Extra(labels=11), torch.load(path, weights_only=False)["model"]
    net.load_state_dict(stripped("model.", state))
    for weight, average in zip(trained(net), stripped("shadow_params.", state).values(), strict=True):
        weight.copy_(average)
    return net(x, t, extra={"label": y})


def configured():
    return owners.Configured(SimpleNamespace(model=SimpleNamespace(nf=128)))


def gnobitab_cifar10(folder, vae):
    net = owners.train(seeded(configured), lambda m, x, t, y: m(x, 999 * t), UNIT, LABELS)
    ema = {"decay": np.float64(0.999), "shadow_params": [weight.detach() for weight in trained(net)]}
    torch.save(
        {"model": prefixed("module.", configured()), "ema": ema, "step": np.int64(9)}, folder / "checkpoint_8.pth"
    )
    return "checkpoint_8.pth", [f"teacher.network={OWNERS}:Configured", "teacher.args={config:{model:{nf:128}}}"]


def gnobitab_cifar10_velocity(path, x, t, y):
    net, saved = torch.nn.DataParallel(configured()), torch.load(path, weights_only=False)
    net.load_state_dict(saved["model"])
    for weight, average in zip(trained(net), saved["ema"]["shadow_params"], strict=True):
        weight.copy_(average)
    return net(x, 999 * t)


def latent(folder, vae, name, call, target):
    vae[0].save_pretrained(folder / "vae")
    net = owners.train(seeded(getattr(owners, name), labels=11), call, vae[1], LABELS, target, null=10)
    saved = {"model": type(net)(labels=11).state_dict(), "ema": net.state_dict(), "args": argparse.Namespace(seed=0)}
    torch.save(saved, folder / "0400000.pt")
    return "0400000.pt", [f"teacher.network={OWNERS}:{name}", "teacher.args={labels:11}", f"teacher.vae={folder}/vae"]


def sit(folder, vae):
    return latent(folder, vae, "Core", plain, "velocity")


def sit_velocity(path, x, t, y):
    net = owners.Core(labels=11)
    net.load_state_dict(torch.load(path, weights_only=False)["ema"])
    return net(x, t, y)


def repa(folder, vae):
    return latent(folder, vae, "Projected", lambda m, x, t, y: m(x, 1 - t, y)[0], "backwards")


def repa_velocity(path, x, t, y):
    net = owners.Projected(labels=11)
    net.load_state_dict(torch.load(path, weights_only=False)["ema"])
    return -net(x, 1 - t, y)[0]


def jit(folder, vae):
    net = owners.train(seeded(owners.Core, labels=11), plain, UNIT, LABELS, "data", null=10)
    others = {name: prefixed("net.", owners.Core(labels=11)) for name in ("model", "model_ema1", "model_ema2")}
    torch.save(others | {"model_ema1": prefixed("net.", net)}, folder / "checkpoint-last.pth")
    return "checkpoint-last.pth", [f"teacher.network={OWNERS}:Core", "teacher.args={labels:11}", "eval.sampler=heun"]


def jit_velocity(path, x, t, y):
    net = owners.Core(labels=11)
    net.load_state_dict(stripped("net.", torch.load(path)["model_ema1"]))
    return (net(x, t, y) - x) / (1 - t[:, None, None, None])


FAMILIES = sorted(path.stem for path in (ROOT / "configs/family").glob("*.yaml"))


def exported(family, folder, vae):
    """The path of the original's counterpart in an export, with points and our velocity at them."""
    (folder / "theirs").mkdir(parents=True)
    file, settings = globals()[family](folder / "theirs", vae)
    # probe changes the weights, and always exports them.
    rfdistill(
        "probe",
        *FEW,
        f"family={family}",
        f"teacher.path={folder}/theirs/{file}",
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
def test_every_family_comes_back_for_its_owners_code_without_rfdistill(tmp_path, vae):
    assert len(FAMILIES) == 9
    torch.save({family: exported(family, tmp_path / family, vae) for family in FAMILIES}, tmp_path / "ours.pt")
    helpers = [stripped, trained, configured, lucid_trainer, *(globals()[f"{family}_velocity"] for family in FAMILIES)]
    script = "\n".join(
        [
            f"import sys, torch\nfrom types import SimpleNamespace\nsys.path.append({str(ROOT / 'tests/support')!r})",
            f"import owners\nTORCHCFM, LUCID = {TORCHCFM}, {LUCID}\ntorch.set_grad_enabled(False)",
            *map(inspect.getsource, helpers),
            "for family, (path, points, ours) in torch.load('ours.pt', weights_only=False).items():",
            "    theirs = globals()[family + '_velocity'](path, *points)",
            "    assert theirs.allclose(ours, atol=1e-4) and ours.abs().mean() > 0.05, family",
            "assert 'rfdistill' not in sys.modules",
        ]
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_guided_latent_checkpoint_goes_through_run_evaluate_and_sample(tmp_path, vae, capsys, monkeypatch):
    file, settings = repa(tmp_path, vae)
    out, given = tmp_path / "run", [f"teacher.path={tmp_path}/{file}", *settings, "eval.guidance=2", "data.flips=true"]
    rfdistill("run", *untrained(*BRIEF), *given, "student.steps=150", "student.lr=3e-3", f"out={out}")
    said = capsys.readouterr().err
    assert "EMA weights in ema" in said and "teacher.convention=data_to_noise" in said and "null_class=10" in said
    assert results(out)["mixing"]["xi"] == pytest.approx(-1 / 0.35, rel=0.1)
    (tmp_path / file).unlink(), shutil.rmtree(tmp_path / "vae")

    rfdistill(
        "evaluate", f"run={out}", "eval.sampler=[heun,dopri5]", "eval.guidance=1", "eval.samples=10", "logger=csv"
    )
    assert "Encoding" not in capsys.readouterr().err
    calls = {
        (row["sampler"], row["guidance"]): row["network_calls"] for row in results(out)["rows"] if row["method"] == "sd"
    }
    assert calls.pop(("dopri5", 1)) > 24 and calls == {("euler", 2): 8, ("heun", 1): 8}
    assert by_method(out, sampler="dopri5")["sd"]["accuracy"] > 0.5

    sample = ["sample", f"model={out}", "n=3", f"out={tmp_path}/samples"]
    assert "network=path/to/file.py:Projected" in refusal(capsys, *sample)
    rfdistill(*sample, f"network={OWNERS}:Projected")
    assert len(list((tmp_path / "samples").glob("0*.png"))) == 3
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "somebody else"))
    assert "have not named on this machine" in refusal(capsys, "evaluate", f"run={out}")


@pytest.mark.slow
def test_our_own_teacher_learns_a_null_class_for_guidance(tmp_path, capsys):
    sizes = [*SHARED, "teacher.steps=150", "eval.nfe=4", "eval.samples=100"]
    assert "label_dropout=0.1" in refusal(capsys, "train", *sizes, "eval.guidance=2")
    rfdistill("train", *sizes, "teacher.label_dropout=0.2", f"out={tmp_path}/run")
    rfdistill("evaluate", f"run={tmp_path}/run", "eval.guidance=2.5", "logger=csv")
    rfdistill("evaluate", f"run={tmp_path}/run", "eval.guidance=0", "logger=csv")
    none, usual, guided = results(tmp_path / "run")["rows"][2], *results(tmp_path / "run")["rows"][:2]
    assert none["accuracy"] < 0.25 < usual["accuracy"] < guided["accuracy"] and guided["network_calls"] == 8
    rfdistill("report", f"runs={tmp_path}")
    assert (tmp_path / "table.md").read_text().count("4 Euler") == 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["torchcfm", "batch norm", "latent dit"])
def test_with_only_class_arguments_and_checkpoint_xi_is_near_minus_one_over_a(tmp_path, kind):
    path = tmp_path / "theirs.pt"
    if kind == "torchcfm":
        theirs.torchcfm_checkpoint(path, 700)
        given = ["teacher.network=torchcfm.models.unet.unet:UNetModelWrapper", f"teacher.args={typed(TORCHCFM)}"]
    elif kind == "batch norm":
        torch.save(owners.train(seeded(owners.Normalised), plain, IMAGES, LABELS, "data", 500).state_dict(), path)
        given = [f"teacher.network={OWNERS}:Normalised"]
    else:
        path, given = theirs.dit_pipeline(tmp_path / "dit", *theirs.autoencoder(150), 500), ["eval.guidance=1.5"]
    scoring = ["eval.methods=[sd]", "eval.nfe=8", "eval.samples=100", "logger=csv"]
    rfdistill("run", "scale=0.35", f"teacher.path={path}", *given, *scoring, f"out={tmp_path}/run")
    rows = by_method(tmp_path / "run")
    assert results(tmp_path / "run")["mixing"]["xi"] == pytest.approx(-1 / 0.35, rel=0.1)
    assert rows["sd"]["fd"] < rows["teacher"]["fd"] / 2
