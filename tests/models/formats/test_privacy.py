"""No byte of an export is a path of the user's machine or a training condition."""

import json
from argparse import Namespace
from pathlib import PurePosixPath

import pytest
import torch
from diffusers import DDPMPipeline, DDPMScheduler
from support.builders import build_tiny_unet
from torch import nn

from rfdistill.flow.conditions import Conditions
from rfdistill.flow.sampling import Sampling
from rfdistill.models.conditioning import Conditioning
from rfdistill.models.export import ExportInfo, export_model
from rfdistill.models.formats import folders
from rfdistill.settings.teacher import NetworkSource
from rfdistill.storage.privacy import hide_paths

SECRET, SHAPE = "/home/alice/my scans,v2/train", (1, 8, 8)


class Shifted(nn.Linear):
    def __init__(self, table):
        super().__init__(8, 8)

    def forward(self, x, t, shift):
        return super().forward(x + shift) * t.view(-1, 1, 1, 1)


def export_bytes(network, folder):
    """Export `network` with a card that names paths, and return all the bytes that were written."""
    info = ExportInfo(SHAPE, SHAPE, ["/m/01"], Sampling(1))
    export_model(folder, {"a": [1.0]}, {"a": network}, info, f"| data.classes | {SECRET}.txt |\nFrom '{SECRET}'.")
    return b"".join(file.read_bytes() for file in folder.rglob("*") if file.is_file())


def test_a_checkpoints_export_has_no_path_and_no_condition(tmp_path):
    extras = {"args": Namespace(data=SECRET, out=PurePosixPath(SECRET), lr=0.1), "best": {SECRET: 1.0}}
    torch.save({"model": Shifted(None).state_dict(), **extras}, tmp_path / "net.pt")
    (tmp_path / "args.yaml").write_text(f"table: {SECRET}\n")
    example = torch.rand(1, 1, 8, 8)
    network = folders.load_network(tmp_path / "net.pt", NetworkSource(Shifted, "args.yaml"))
    network = network.with_conditioning(Conditioning(Conditions({"shift": example})).with_null("zeros"))
    written = export_bytes(network.bind_input(SHAPE, 0), tmp_path / "out")
    for secret in (b"alice", b"scans", bytes(tmp_path), example.numpy().tobytes()[:16]):
        assert secret not in written
    args = torch.load(tmp_path / "out/net.pt", weights_only=False)["args"]
    assert args == Namespace(data="train", out=PurePosixPath("train"), lr=0.1)
    assert json.loads((tmp_path / "out/rfdistill.json").read_text())["classes"] == ["/m/01"]


def test_a_pipelines_export_has_no_path_in_any_config(tmp_path):
    DDPMPipeline(build_tiny_unet(classes=None).module, DDPMScheduler()).save_pretrained(tmp_path / "in")
    for file in (tmp_path / "in").rglob("*.json"):
        file.write_text(json.dumps(json.loads(file.read_text()) | {"_name_or_path": SECRET}))
    written = export_bytes(folders.load_network(tmp_path / "in"), tmp_path / "out")
    assert b"alice" not in written and bytes(tmp_path) not in written
    assert DDPMPipeline.from_pretrained(tmp_path / "out").unet.config.sample_size == 8


@pytest.mark.parametrize(
    ("text", "hidden"),
    [
        ("[/a/b.png,/c/d] and /e/f/ or x=/g/h", "[b.png,d] and f/ or x=h"),
        ("| features (weights)./a/b.py:f | ../c/d |", "| features (weights).b.py:f | ../c/d |"),
        ("timm/resnet18, 1/2/3, a / b / c, </s>, https://a.b/c/d, |a|/b", None),
    ],
)
def test_only_absolute_paths_are_cut(text, hidden):
    assert hide_paths(text) == (hidden or text)
