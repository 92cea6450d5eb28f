"""Train a flow that draws Fashion-MNIST from captions. Writes captions.npz, empty.npz and captions.pt."""

import sys

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F
from torchvision.datasets import FashionMNIST

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
TEMPLATES = ("{}", "a {}", "a photo of a {}", "a grey {} for sale", "one {}, on black")


class Block(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.norm, self.time = nn.GroupNorm(8, width), nn.Linear(64, width)
        self.first, self.second = nn.Conv2d(width, width, 3, padding=1), nn.Conv2d(width, width, 3, padding=1)

    def forward(self, h, time):
        return h + self.second(F.silu(self.first(F.silu(self.norm(h))) + self.time(time)[:, :, None, None]))


class Painter(nn.Module):
    def __init__(self, width=32):
        super().__init__()
        self.time = nn.Sequential(nn.Linear(32, 64), nn.SiLU())
        self.stem, self.down = nn.Conv2d(4, width, 3, padding=1), nn.Conv2d(width + 4, 2 * width, 3, 2, 1)
        self.words, self.places = nn.Linear(384, 2 * width), nn.Parameter(torch.randn(49, 2 * width) / 4)
        self.attention = nn.MultiheadAttention(2 * width, 4, batch_first=True)
        self.blocks = nn.ModuleList([Block(width), Block(2 * width), Block(2 * width), Block(width)])
        self.up, self.head = nn.ConvTranspose2d(2 * width, width, 2, 2), nn.Conv2d(width, 4, 3, padding=1)

    def forward(self, x, t, tokens, mask):
        angles = t[:, None] * torch.logspace(0, 2, 16, device=t.device)
        time = self.time(torch.cat([angles.sin(), angles.cos()], 1))
        patches, words = F.pixel_unshuffle(x, 2), self.words(tokens)
        skip = self.blocks[0](self.stem(patches), time)
        h = self.down(torch.cat([skip, patches], 1)).flatten(2).mT + self.places
        h = h + self.attention(h, words, words, key_padding_mask=~mask, need_weights=False)[0]
        h = self.up(self.blocks[2](self.blocks[1](h.mT.unflatten(2, (7, 7)), time), time)) + skip
        return F.pixel_shuffle(self.head(self.blocks[3](h, time)), 2)


@torch.no_grad()
def embed(captions):
    from transformers import AutoModel, AutoTokenizer

    batch = AutoTokenizer.from_pretrained(ENCODER)(captions, padding=True, return_tensors="pt")
    return AutoModel.from_pretrained(ENCODER)(**batch).last_hidden_state, batch["attention_mask"].bool()


def main(root="data", steps=3000):
    torch.manual_seed(0)
    train, test = (FashionMNIST(root, train=is_train, download=True) for is_train in (True, False))
    tokens, mask = embed([*(form.format(name.lower()) for name in train.classes for form in TEMPLATES), ""])
    np.savez("empty.npz", tokens=tokens[-1], mask=mask[-1])
    splits = {"train": (train, slice(20_000)), "val": (train, slice(-4000, None)), "test": (test, slice(3000))}
    arrays = {}
    for split, (data, rows) in splits.items():
        labels = data.targets[rows]
        caption = labels * len(TEMPLATES) + torch.randint(len(TEMPLATES), labels.shape)
        columns = {"image": data.data[rows], "label": labels, "tokens": tokens[caption].half(), "mask": mask[caption]}
        arrays |= {f"{name}_{split}": values for name, values in columns.items()}
    np.savez("captions.npz", **arrays)

    model = Painter()
    optimizer = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=int(steps))
    for step in range(int(steps)):
        rows = torch.randint(len(arrays["image_train"]), (32,))
        x1 = arrays["image_train"][rows, None] / 127.5 - 1
        words, valid = arrays["tokens_train"][rows].float(), arrays["mask_train"][rows]
        words[:4], valid[:4] = tokens[-1], mask[-1]  # the empty caption, for guidance
        x0, t = torch.randn_like(x1), torch.rand(32)
        loss = F.mse_loss(model(torch.lerp(x0, x1, t.view(-1, 1, 1, 1)), t, words, valid), x1 - x0)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        if step % 500 == 0:
            print(f"step {step}: loss {loss.item():.3f}", flush=True)
    torch.save(model.state_dict(), "captions.pt")


if __name__ == "__main__":
    main(*sys.argv[1:])
