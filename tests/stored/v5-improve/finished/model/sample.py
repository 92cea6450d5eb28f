"""Sample this model with 2 fitted steps, shift 0.67, start 0.7. It needs torch, and the network, loaded and in eval mode."""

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
    return module(x, t, class_labels=condition).sample[:, : x.shape[1]]


def run(module, x, t, condition):
    weight = next(module.parameters())
    if isinstance(condition, dict):
        floats = [name for name, value in condition.items() if value is not None and value.is_floating_point()]
        condition = {**condition, **{name: condition[name].to(weight.dtype) for name in floats}}
    # The network runs in its own precision. The time and the solver's sums stay in float32.
    is_half = weight.dtype in (torch.float16, torch.bfloat16)
    with torch.autocast(x.device.type, weight.dtype) if is_half else torch.no_grad():
        return predict(module, x.to(weight.dtype), t, condition).float()


@torch.no_grad()
def sample(module, noise, labels):
    """Turn standard normal noise [B, 1, 8, 8] into images from -1 to 1."""
    table, x = read_tensors("sampler", noise.device), noise.float()
    start, z = read_tensors("start", x.device), x.flatten(1)
    directions, variances, other = (start[key] for key in ("directions", "variances", "other_variance"))
    along, other = ((0.3 ** 2 + 0.7 ** 2 * v).sqrt() for v in (variances, other))
    spread = [other[g] * row + directions[g] @ row * (along[g] - other[g]) @ directions[g] for g, row in zip(labels, z)]
    x = (0.7 * start["means"][labels] + torch.stack(spread)).view_as(x) * 1  # the Gaussian start
    terms = [x]  # each point is a weighted sum of the first, and of the velocities so far
    for i, timestep in enumerate(table["timesteps"]):
        x = sum(c * term for c, term in zip(table["coefficients"][i], terms))
        scaled, t = table["input_scale"][i] * x, timestep.repeat(len(x))
        v = table["output_scale"][i] * run(module, scaled, t, labels) + table["skip_scale"][i] * x
        terms.append(v)
    x = sum(c * term for c, term in zip(table["coefficients"][-1], terms))
    return x * table["final_scale"] + table["final_offset"]
