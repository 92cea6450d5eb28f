"""Sample this model with 2 Euler steps. It needs torch, and the networks in teacher, student, in that order, loaded and in eval mode."""

import json
from pathlib import Path

import torch


def read_tensors(name, device):
    data = bytearray((Path(__file__).parent / f"{name}.safetensors").read_bytes())
    size = int.from_bytes(data[:8], "little")
    values = torch.frombuffer(data, dtype=torch.float32, offset=8 + size).to(device)
    header = json.loads(data[8 : 8 + size]).items()
    return {key: values[slice(*(at // 4 for at in e["data_offsets"]))].view(e["shape"]) for key, e in header}


def predict(module, x, t, condition):
    return module(x, t, condition).sample[:, : x.shape[1]]


@torch.no_grad()
def sample(modules, noise, labels):
    """Turn standard normal noise [B, 1, 8, 8] into images from -1 to 1."""
    table, x = read_tensors("sampler", noise.device), noise
    terms = [x]  # each point is a weighted sum of the first, and of the velocities so far
    for i, timestep in enumerate(table["timesteps"]):
        x = sum(c * term for c, term in zip(table["coefficients"][i], terms))
        scaled, t = table["input_scale"][i] * x, timestep.repeat(len(x))
        v = sum(w * (table["output_scale"][i] * predict(module, scaled, t, labels) + table["skip_scale"][i] * x) for w, module in zip(table["mixture"][i], modules))
        terms.append(v)
    x = sum(c * term for c, term in zip(table["coefficients"][-1], terms))
    return x * table["final_scale"] + table["final_offset"]
