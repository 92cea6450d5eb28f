"""A LoRA adapter shares the teacher's weights, and its export is a merged network with an adapter that peft loads."""

import peft
import pytest
import torch
from diffusers import UNet2DModel
from support.builders import build_tiny_unet

from rfdistill.distill.flow_module import FlowModule
from rfdistill.errors import UserError
from rfdistill.flow.sampling import Sampling
from rfdistill.models import lora
from rfdistill.models.export import ExportInfo, export_model
from rfdistill.models.formats import folders
from rfdistill.models.formats.in_memory import as_network

X, T, LABELS = (
    torch.randn(3, 1, 8, 8, generator=torch.Generator().manual_seed(0)),
    torch.full((3,), 0.5),
    torch.arange(3),
)


def test_an_adapter_trains_alone_and_comes_back_merged_and_for_peft(tmp_path):
    teacher = build_tiny_unet()
    before, digest = teacher(X, T, LABELS), teacher.digest
    module = FlowModule(lora.add_adapter(teacher, 2).clone(), afresh=False)
    assert module.field(X, T, LABELS).equal(before)
    assert set(teacher.parameters()) == set(module.network.parameters()) & set(module.field.parameters())
    optimizer = torch.optim.Adam([weight for weight in module.parameters() if weight.requires_grad], 1e-2)
    module.loss((X, LABELS)).backward()
    optimizer.step()
    module.field.update_ema(module.network, 0.5)
    after = module.field(X, T, LABELS)
    assert teacher.digest == digest and not torch.allclose(after, before, atol=1e-3)

    folders.save_network(module.field, tmp_path / "stored")
    assert folders.restore_network(tmp_path / "stored", teacher)(X, T, LABELS).equal(after)
    export_model(
        tmp_path / "out", {"a": [1.0]}, {"a": module.field}, ExportInfo((1, 8, 8), (1, 8, 8), None, Sampling(1)), ""
    )
    merged = UNet2DModel.from_pretrained(tmp_path / "out")
    adapted = peft.PeftModel.from_pretrained(teacher.clone().module, tmp_path / "out/adapter")
    for model in (merged, adapted):
        assert torch.allclose(model(X, 1000 * T, LABELS).sample, after, atol=1e-4)
    assert teacher.digest == digest


def test_a_network_without_layers_to_adapt_is_refused():
    with pytest.raises(UserError, match="has none"):
        lora.add_requested_adapter(as_network(torch.nn.Bilinear(2, 2, 2)), 4, "improve.lora")
