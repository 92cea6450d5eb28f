"""Train a diffusers DiT on Fashion-MNIST at 32 × 32, or on a small autoencoder's latents. Writes a folder `dit`."""

import sys

import numpy as np
import torch
from diffusers import AutoencoderKL, DiTTransformer2DModel
from PIL import Image
from torch.nn import functional as F
from torchvision.datasets import FashionMNIST


def train(model, compute_loss, steps, lr):
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, lr, total_steps=steps, pct_start=0.1)
    for step in range(steps):
        with torch.autocast("cpu", enabled=torch.cpu._is_avx512_bf16_supported()):
            loss = compute_loss(torch.randint(55_000, (32,)))  # the rest is left for validation
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        if step % 100 == 0:
            print(f"step {step}: loss {loss.item():.3f}", flush=True)
    return model.eval()


def train_autoencoder(images):
    """Return an autoencoder from 32 × 32 pixels to 4 × 8 × 8 latents, scaled to unit variance."""
    blocks = {"down_block_types": ["DownEncoderBlock2D"] * 3, "up_block_types": ["UpDecoderBlock2D"] * 3}
    vae = AutoencoderKL(
        1, 1, **blocks, block_out_channels=[16, 32, 32], norm_num_groups=4, mid_block_add_attention=False
    )

    def compute_loss(rows):
        posterior = vae.encode(images[rows]).latent_dist
        return F.l1_loss(vae.decode(posterior.sample()).sample.float(), images[rows]) + 1e-5 * posterior.kl().mean()

    train(vae, compute_loss, 2000, 3e-3).requires_grad_(False)
    vae.register_to_config(scaling_factor=round(1 / vae.encode(images[:500]).latent_dist.mean.std().item(), 4))
    return vae


def main(root="data", space="pixels", steps=1200):
    torch.manual_seed(0)
    data = FashionMNIST(root, download=True)
    images = np.stack([image.resize((32, 32), Image.Resampling.LANCZOS) for image, _ in data])  # as data.image_size=32
    points = torch.tensor(images)[:, None] / 127.5 - 1
    if space == "latents":
        vae = train_autoencoder(points)
        vae.save_pretrained("dit/vae")
        latents = [vae.encode(batch).latent_dist.sample() for batch in points.split(250)]
        points = vae.config.scaling_factor * torch.cat(latents)
    sizes = {"in_channels": points.shape[1], "sample_size": points.shape[2], "patch_size": points.shape[2] // 4}
    model = DiTTransformer2DModel(4, 32, **sizes, num_layers=8, num_embeds_ada_norm=10).eval()  # no label dropout

    def compute_loss(rows):
        x1, t = points[rows], torch.rand(len(rows))
        x0 = torch.randn_like(x1)
        velocity = model(torch.lerp(x0, x1, t.view(-1, 1, 1, 1)), 1000 * t, data.targets[rows]).sample
        return F.mse_loss(velocity.float(), x1 - x0)

    train(model, compute_loss, int(steps), 2e-3).save_pretrained("dit")


if __name__ == "__main__":
    main(*sys.argv[1:])
