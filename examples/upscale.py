"""Train a flow that enlarges Fashion-MNIST from 7 × 7 to 28 × 28 pixels. Writes upscale.npz and upscale.pt."""

import sys

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F
from torchvision.datasets import FashionMNIST


class Block(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.norm, self.time = nn.GroupNorm(8, width), nn.Linear(64, width)
        self.first, self.second = nn.Conv2d(width, width, 3, padding=1), nn.Conv2d(width, width, 3, padding=1)

    def forward(self, h, time):
        return h + self.second(F.silu(self.first(F.silu(self.norm(h))) + self.time(time)[:, :, None, None]))


class Upscaler(nn.Module):
    def __init__(self, width=32):
        super().__init__()
        self.time = nn.Sequential(nn.Linear(32, 64), nn.SiLU())
        self.stem, self.down = nn.Conv2d(4, width, 3, padding=1), nn.Conv2d(width + 4, 2 * width, 3, 2, 1)
        self.condition, self.up = nn.Conv2d(1, 2 * width, 3, padding=1), nn.ConvTranspose2d(2 * width, width, 2, 2)
        self.blocks = nn.ModuleList([Block(width), Block(2 * width), Block(2 * width), Block(width)])
        self.head = nn.Conv2d(width, 4, 3, padding=1)

    def forward(self, x, t, low_res):
        angles = t[:, None] * torch.logspace(0, 2, 16, device=t.device)
        time = self.time(torch.cat([angles.sin(), angles.cos()], 1))
        patches = F.pixel_unshuffle(x, 2)
        skip = self.blocks[0](self.stem(patches), time)
        h = self.down(torch.cat([skip, patches], 1)) + self.condition(low_res)
        h = self.up(self.blocks[2](self.blocks[1](h, time), time)) + skip
        return F.pixel_shuffle(self.head(self.blocks[3](h, time)), 2)


def main(root="data", steps=3000):
    arrays = {}
    for split in ("train", "test"):
        data = FashionMNIST(root, train=split == "train", download=True)
        images = data.data[:, None]
        small = F.avg_pool2d(images.float(), 4).round().byte()
        arrays |= {f"image_{split}": images, f"small_{split}": small, f"label_{split}": data.targets}
    # The last 5,000 training images are left for validation.
    arrays |= {f"{name}_val": arrays[f"{name}_train"][-5000:] for name in ("image", "small", "label")}
    arrays |= {f"{name}_train": arrays[f"{name}_train"][:-5000] for name in ("image", "small", "label")}
    np.savez("upscale.npz", **arrays)

    torch.manual_seed(0)
    model = Upscaler()
    optimizer = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=int(steps))
    for step in range(int(steps)):
        rows = torch.randint(len(arrays["image_train"]), (32,))
        x1, low_res = (arrays[name][rows] / 127.5 - 1 for name in ("image_train", "small_train"))
        x0, t = torch.randn_like(x1), torch.rand(32)
        loss = F.mse_loss(model(torch.lerp(x0, x1, t.view(-1, 1, 1, 1)), t, low_res), x1 - x0)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        if step % 500 == 0:
            print(f"step {step}: loss {loss.item():.3f}", flush=True)
    torch.save(model.state_dict(), "upscale.pt")


if __name__ == "__main__":
    main(*sys.argv[1:])
