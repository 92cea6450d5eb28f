"""Writing `sample.py` and `sampler.safetensors`, with which an export samples without rfdistill.

The tensors hold, for each call, all that the schedule, the convention, the solver and guidance come to. So the script
is one short loop, and has only the lines that its model needs.
"""

from pathlib import Path

import torch
from safetensors.torch import save
from torch import Tensor

from rfdistill.data.space import makes_images
from rfdistill.flow.conditions import Conditions
from rfdistill.flow.fields import FieldWeights, SamplingRules
from rfdistill.flow.path import time_bin
from rfdistill.flow.sampling import Sampling
from rfdistill.models.call import CallSpec
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.function_source import render_module
from rfdistill.models.network import Network
from rfdistill.storage import atomic

_READER = """import json
IMPORTSfrom pathlib import Path

import torch


def read_tensors(name, device):
    data = bytearray((Path(__file__).parent / f"{name}.safetensors").read_bytes())
    size = int.from_bytes(data[:8], "little")
    values = torch.frombuffer(data, dtype=torch.float32, offset=8 + size).to(device)
    header = json.loads(data[8 : 8 + size]).items()
    return {key: values[slice(*(at // 4 for at in e["data_offsets"]))].view(e["shape"]) for key, e in header}
"""
_RUNNER = """def run(module, x, t, condition):
    weight = next(module.parameters())
    if isinstance(condition, dict):
        floats = [name for name, value in condition.items() if value is not None and value.is_floating_point()]
        condition = {**condition, **{name: condition[name].to(weight.dtype) for name in floats}}
    # The network runs in its own precision. The time and the solver's sums stay in float32.
    is_half = weight.dtype in (torch.float16, torch.bfloat16)
    with torch.autocast(x.device.type, weight.dtype) if is_half else torch.no_grad():
        return predict(module, x.to(weight.dtype), t, condition).float()"""
_CALL_FILE = "network_call.py"
_OWN_CALL = """

call = runpy.run_path(str(Path(__file__).with_name("{file}")))["{name}"]  # your function, as in teacher.call
"""
_MISSING_CALL = """

def call(*arguments):
    raise RuntimeError("Your function {name} could not be copied here: import sample, and set sample.call = {name}.")
"""
_START = """\
    start, z = read_tensors("start", x.device), x.flatten(1)
    directions, variances, other = (start[key] for key in ("directions", "variances", "other_variance"))
    along, other = (({gap:.9g} ** 2 + {t:.9g} ** 2 * v).sqrt() for v in (variances, other))
    spread = [other[g] * row + directions[g] @ row * (along[g] - other[g]) @ directions[g] for g, row in {rows}]
    x = ({t:.9g} * start["means"]{by_label} + torch.stack(spread)).view_as(x) * {factor:.9g}  # the Gaussian start
"""


def write_sampler(
    folder: Path,
    network: Network,
    weights: FieldWeights,
    sampling: Sampling,
    shape: tuple[int, ...],
    vae: Autoencoder | None,
) -> None:
    """Write the script and tensors that sample Σ weights·networks as `sampling` does, for networks like `network`.

    `shape` is that of a point. With a `vae`, the script returns what that autoencoder decodes.
    """
    tensors = _tabulate_calls(network, weights, sampling) | _tabulate_decoding(network, shape, vae)
    if (conditioning := network.conditioning) and conditioning.null:
        null = conditioning.to_arguments(Conditions(conditioning.null), network.convention.pixels)
        tensors |= {f"null.{name}": row.clone() for name, row in null.items()}
    stored = {name: values.float().contiguous() for name, values in tensors.items()}
    atomic.write_bytes(folder / "sampler.safetensors", save(stored))
    script = _render_script(network, weights, sampling, shape, vae is not None)
    if function := getattr(network.adapter, "call_spec", CallSpec()).function:
        if source := render_module(function):
            atomic.write_text(folder / _CALL_FILE, source)
        script += (_OWN_CALL if source else _MISSING_CALL).format(name=network.call_function, file=_CALL_FILE)
    atomic.write_text(folder / "sample.py", script)


def _tabulate_calls(network: Network, weights: FieldWeights, sampling: Sampling) -> dict[str, Tensor]:
    """Return the solver's coefficients, and for each call its time, the module's timestep and the factors around it."""
    convention, rules = network.convention, network.rules
    solver = sampling.to_linear_solver(rules)
    s = torch.tensor(solver.times[:-1], device="cpu")
    t, point_scale = rules.to_field_time(s)
    x, zeros = 1 / point_scale, torch.zeros_like(s)  # the field's point, for a sampler's point of 1
    factor, origin = convention.velocity_factors(x, t)
    times = enumerate(solver.times[:-1])
    is_guided = [rules.is_guided_at(sampling.get_guidance_time(rules, index, time)) for index, time in times]
    return {
        "coefficients": t.new_tensor([[*row, *[0.0] * (len(t) + 1 - len(row))] for row in solver.coefficients]),
        "times": s,
        "timesteps": convention.to_timestep(t).clone(),
        "input_scale": convention.to_input(x, t).clone(),
        "output_scale": factor + zeros,
        "skip_scale": zeros.clone() if origin is None else -factor * origin,
        "path_scale": rules.to_sampler_velocity(zeros + 1, zeros, t),
        "path_skip": rules.to_sampler_velocity(zeros, x, t),
        "clip_gain": torch.stack([rules.get_clip_gain(time, sampling.get_ddim_end(i)) for i, time in enumerate(s)]),
        "guidance": t.new_tensor([sampling.guidance if guided else 1.0 for guided in is_guided]),
        "mixture": torch.stack([t.new_tensor(values)[time_bin(t, len(values))] for values in weights.values()], 1),
    }


def _tabulate_decoding(network: Network, shape: tuple[int, ...], vae: Autoencoder | None) -> dict[str, Tensor]:
    """Return the scale and offset, by channel, from a point to an image in [−1, 1] or to the input of the decoder."""
    convert = vae.unscale if vae else network.convention.pixels.decode
    ones = [1] * (len(shape) - 1)
    offset, one = convert(torch.arange(2.0, device="cpu").view(2, 1, *ones).expand(2, shape[0], *ones))
    return {"final_scale": one - offset, "final_offset": offset.clone()}


def _render_script(
    network: Network, weights: FieldWeights, sampling: Sampling, shape: tuple[int, ...], is_latent: bool
) -> str:
    """Return the source of `sample.py`, for one network or for a mixture of the subfolders that `weights` names."""
    is_mixture, is_plain, convention = len(weights) > 1, list(weights.values()) == [[1.0]], network.convention
    rules = network.rules
    argument = "modules" if is_mixture else "module"
    described = f"the networks in {', '.join(weights)}, in that order" if is_mixture else "the network"
    result = "latents for the decoder in vae/" if is_latent else "images from -1 to 1"
    result = result if makes_images(convention.pixels) else "samples"
    x = torch.zeros(2, *shape, device=network.device)
    condition, conditioning = network.to_model_condition(network.make_stand_in(x), x), network.conditioning
    labels = "conditions" if conditioning else "labels"
    given = f", for a dictionary of {', '.join(conditioning.shapes)} as the network takes them" if conditioning else ""
    time = convention.to_timestep(x.new_full((2,), 0.5))
    lines = [
        f'"""Sample this model with {sampling}. It needs torch, and {described}, loaded and in eval mode."""\n',
        _READER.replace("IMPORTS", "import runpy\n" if network.call_function else "") + "\n",
        "def predict(module, x, t, condition):",
        *(f"    {line}" for line in network.adapter.render_call(network.module, x, time, condition)),
        "\n\n" + _RUNNER,
        "\n\n@torch.no_grad()",
        f"def sample({argument}, noise, {labels}{'' if network.is_conditional or conditioning else '=None'}):",
        f'    """Turn standard normal noise [B, {", ".join(map(str, shape))}] into {result}{given}."""',
        '    table, x = read_tensors("sampler", noise.device), noise.float()',
    ]
    if conditioning:
        lines.append(
            f"    conditions = {{name: conditions[name] for name in {list(conditioning.order)}}}  # as in training"
        )
    if sampling.start and (start := network.start):
        rows = "zip(labels, z)" if len(start.directions) > 1 else "zip([0] * len(z), z)"
        by_label = "[labels]" if len(start.means) > 1 else ""
        t, factor = rules.to_field_time(sampling.start)
        lines.append(_START.format(t=t, gap=1 - t, factor=factor, rows=rows, by_label=by_label).rstrip())
    null = "None"
    if conditioning and conditioning.null:
        # The table holds floats alone.
        rows = "table[f'null.{name}'].to(value.dtype).expand_as(value) if f'null.{name}' in table else value"
        lines.append(f"    null = {{name: {rows} for name, value in conditions.items()}}")
        null = "null"
    elif conditioning:
        null = "dict.fromkeys(conditions)"
    elif isinstance(convention.null_class, int):
        lines.append(f"    labels = labels + (labels >= {convention.null_class})  # skips the label for no class")
        null = f"torch.full_like(labels, {convention.null_class})"

    def render_velocity(condition: str) -> str:
        """Return the expression for the field's velocity, given that for the module's labels."""
        single = f'table["output_scale"][i] * run(module, scaled, t, {condition}) + table["skip_scale"][i] * x'
        if is_mixture:
            return f'sum(w * ({single}) for w, module in zip(table["mixture"][i], modules))'
        return single if is_plain else f'table["mixture"][i] * ({single})'

    lines += [
        "    terms = [x]  # each point is a weighted sum of the first, and of the velocities so far",
        '    for i, timestep in enumerate(table["timesteps"]):',
        '        x = sum(c * term for c, term in zip(table["coefficients"][i], terms))',
        '        scaled, t = table["input_scale"][i] * x, timestep.repeat(len(x))',
        f"        v = {render_velocity(labels)}",
    ]
    if sampling.guidance != 1:
        channels = "" if convention.guidance_channels is None else f"[:, :{convention.guidance_channels}]"
        lines += [
            '        if table["guidance"][i] != 1:',
            f"            unguided = {render_velocity(null)}",
            f'            v{channels} = torch.lerp(unguided, v, table["guidance"][i]){channels}',
        ]
    if rules.first_level[0] or rules.end_gap:
        lines.append(
            '        v = table["path_scale"][i] * v + table["path_skip"][i] * x  # on the path from the first level'
        )
    if rules.clip:
        lines += _render_clipping(rules)
    lines += [
        "        terms.append(v)",
        '    x = sum(c * term for c, term in zip(table["coefficients"][-1], terms))',
        *([f"    x = x.clamp({-limit}, {limit})"] if (limit := sampling.find_final_clip(rules)) else []),
        '    return x * table["final_scale"] + table["final_offset"]',
    ]
    return "\n".join(lines) + "\n"


def _render_clipping(rules: SamplingRules) -> list[str]:
    """Return the lines of the script's loop that clip the predicted sample, as `GuidedField` does."""
    lines = ['predicted = x + (1 - table["times"][i]) * v']
    if rules.clip_quantile is None:
        lines.append(f"clipped = predicted.clamp({-(rules.clip or 0)}, {rules.clip})")
    else:
        lines += [
            f"limit = predicted.flatten(1).abs().quantile({rules.clip_quantile}, dim=1).clamp(1, {rules.clip})",
            "clipped = (predicted / limit.view(-1, *[1] * (x.ndim - 1))).clamp(-1, 1)",
        ]
    return [f"        {line}" for line in (*lines, 'v = v + table["clip_gain"][i] * (clipped - predicted)')]
