"""Writing `pipeline.py`, with which diffusers' loader runs a sampler that none of its schedulers can."""

from pathlib import Path

from rfdistill.models.formats import pipelines
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json

_SOURCE = '''"""The diffusers pipeline of this folder. It runs `sample.py`, with which the model was scored."""

import os
import runpy

import torch
from diffusers import DiffusionPipeline, ImagePipelineOutput
from diffusers.utils.torch_utils import randn_tensor
from huggingface_hub import snapshot_download


class FewStepPipeline(DiffusionPipeline):
    def __init__(self, {arguments}):
        super().__init__()
        self.register_modules({keywords})

    @torch.no_grad()
    def __call__(
        self, batch_size=1, generator=None, class_labels=None, num_inference_steps={steps}, latents=None,
        output_type="pil", **conditions
    ):
        """Return images from the noise `latents`, which is otherwise drawn, for any `class_labels` or conditions."""
        is_given = set(conditions) == set({conditions}) and (class_labels is not None) == {has_labels}
        if num_inference_steps != {steps} or not is_given:
            raise ValueError("This model takes {needs}, and no other setting of its sampler.")
        given = conditions or (None if class_labels is None else torch.as_tensor(class_labels, device=self.device))
        if given is not None:
            batch_size = len(next(iter(conditions.values()), given))
        noise = randn_tensor((batch_size, *{shape}), generator, self.device) if latents is None else latents
        folder = self.name_or_path if os.path.isdir(self.name_or_path) else snapshot_download(self.name_or_path)
        x = runpy.run_path(os.path.join(folder, "sample.py"))["sample"](self.{network}, noise, given)
        images = ({decoded}.float() / 2 + 0.5).clamp(0, 1).cpu().permute(0, 2, 3, 1).numpy()
        return ImagePipelineOutput(images=self.numpy_to_pil(images) if output_type == "pil" else images)
'''


def write_pipeline_class(
    folder: Path, network: str, steps: int, shape: tuple[int, ...], has_labels: bool, conditions: list[str]
) -> None:
    """Make the pipeline in `folder` one that runs its `sample.py`, for the `network` in that subfolder or in "."."""
    index = read_json(folder / pipelines.INDEX_FILE)
    components = {name: entry for name, entry in pipelines.list_index(index).items() if name.isidentifier()}
    if network not in components:
        network = next(name for name, entry in components.items() if entry[1] in pipelines.NETWORK_CLASSES)
    vae = pipelines.find_vae_folder(folder)
    names = [f"num_inference_steps={steps}", *(["class_labels"] if has_labels else conditions)]
    source = _SOURCE.format(
        arguments=", ".join(components),
        keywords=", ".join(f"{name}={name}" for name in components),
        steps=steps,
        conditions=conditions,
        has_labels=has_labels,
        needs=", ".join(names),
        shape=tuple(shape),
        network=network,
        decoded=f"self.{vae.name}.decode(x.to(self.dtype)).sample" if vae else "x",
    )
    atomic.write_text(folder / "pipeline.py", source)
    atomic.write_json(folder / pipelines.INDEX_FILE, {"_class_name": ["pipeline", "FewStepPipeline"], **components})
