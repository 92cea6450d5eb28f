"""Sample a diffusers pipeline with one of its stock schedulers, from the noise that rfdistill scores with.

    python -m scripts.stock_samples google/ddpm-cifar10-32 DDIMScheduler 20 ddim-20.npz

`rfdistill score samples=ddim-20.npz` scores the result. The scheduler keeps the model's own config, and the
network runs in the precision that a run would choose.
"""

import argparse
from pathlib import Path

import diffusers
import numpy as np
import torch

from rfdistill.data.images import quantize_pixels
from rfdistill.flow.keys import draw_noise
from rfdistill.runtime.hardware import PrecisionConfig, choose_dtype, tune_process

TEST_NOISE = 0, "test", "samples"  # the key of a run's scored samples, at seed 0
_BATCH_SIZE = 20


@torch.no_grad()
def main() -> None:
    """Generate the samples, and write them as uint8 `[N, H, W, C]`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("scheduler")
    parser.add_argument("steps", type=int)
    parser.add_argument("out", type=Path)
    parser.add_argument("--samples", type=int, default=500)
    arguments = parser.parse_args()

    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    precision = PrecisionConfig(choose_dtype("auto", device))
    tune_process(device)
    pipeline = diffusers.DiffusionPipeline.from_pretrained(arguments.model)
    unet = pipeline.unet.to(device, memory_format=torch.channels_last).eval()
    scheduler = getattr(diffusers, arguments.scheduler).from_config(pipeline.scheduler.config)
    shape = unet.config.in_channels, unet.config.sample_size, unet.config.sample_size
    batches = []
    for noise in draw_noise(TEST_NOISE, range(arguments.samples), shape).split(_BATCH_SIZE):
        scheduler.set_timesteps(arguments.steps, device)
        x = noise.to(device) * scheduler.init_noise_sigma
        for timestep in scheduler.timesteps:
            with precision.autocast(device):
                output = unet(scheduler.scale_model_input(x, timestep), timestep).sample
            x = scheduler.step(output.float(), timestep, x).prev_sample
        batches.append(quantize_pixels(x).cpu())
        print(f"{sum(map(len, batches))} samples", flush=True)
    np.savez(arguments.out, torch.cat(batches).permute(0, 2, 3, 1).numpy())


if __name__ == "__main__":
    main()
