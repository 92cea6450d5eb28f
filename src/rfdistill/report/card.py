"""Renders the model card, the README.md of an exported model."""

from rfdistill.flow.samplers import SAMPLERS
from rfdistill.flow.sampling import Sampling
from rfdistill.report.run_page import format_run_title
from rfdistill.report.tables import SCORE_LEGEND, Table, build_score_tables, escape_markdown
from rfdistill.report.terms import find_terms
from rfdistill.report.verdict import describe_results
from rfdistill.results.files import Results
from rfdistill.results.protocol import TeacherProtocol
from rfdistill.results.selection import flatten_config

_FRONT_MATTER = "---\nlibrary_name: {}\ntags: [rectified-flow, flow-matching, rfdistill]\n---"
_TIMESTEPS = {
    "noise_to_data": "the timestep t × {:g}, from noise at t = 0",
    "data_to_noise": "the timestep σ × {:g}, from noise at σ = 1",
}
_USAGE = """`weights` in `rfdistill.json` lists the networks with their factors: the field is the weighted sum of their
velocities. A single network has factor 1, and loads with the code that made the original.

```python
import rfdistill

samples = rfdistill.load_model("path/to/model"{}).sample(16{})
```"""


_LIBRARY_USAGE = {
    "lerobot": """It is a whole LeRobot policy, whose unchanged `select_action` takes these steps.

```python
policy = DiffusionPolicy.from_pretrained("path/to/model")
preprocess, postprocess = make_pre_post_processors(policy.config, "path/to/model")
```""",
    "diffusers": """It is a whole pipeline, and is made for this call alone.

```python
from diffusers import DiffusionPipeline

pipeline = DiffusionPipeline.from_pretrained("path/to/model")
images = pipeline(prompt="a photograph"{options}).images
```""",
}


def _describe_convention(teacher: TeacherProtocol) -> str:
    """Return sentences that say how to call the network: its timestep, its prediction, its pixels and null class."""
    points_to_data = (teacher.convention == "noise_to_data") == (teacher.prediction == "velocity")
    velocity = "data − noise" if points_to_data else "noise − data"
    predicted = {"data": "the sample", "noise": "the noise", "v": "v"}.get(teacher.prediction, velocity)
    network = escape_markdown(teacher.network)
    if teacher.schedule == "linear":
        timestep = _TIMESTEPS[teacher.convention].format(teacher.time_scale)
        call = f"The convention is `{teacher.convention}`. Each {network} takes {timestep}, and predicts {predicted}."
    else:
        call = f"Each {network} is a diffusion model on the schedule that came in, and predicts {predicted}."
    latents = f" It works on the latents of `vae/`, times {teacher.latent_scale:g}." if teacher.latent_scale else ""
    null_class = f" Its null class is {teacher.null_class}." if teacher.null_class is not None else ""
    pixels = "" if teacher.pixels == "values" else f" Black and white are `{teacher.pixels}`."
    shapes = ", ".join(f"`{name}` of shape {shape}" for name, shape in (teacher.conditions or {}).items())
    conditions = f" It is given {shapes}." if shapes else ""
    return f"{call}{pixels}{latents}{null_class}{conditions}"


def _describe_sampling(teacher: TeacherProtocol, sampling: Sampling) -> str:
    """Return sentences that say how to sample the network: its sampler, its last step, and where guidance applies."""
    sentences = [f"Sample it with {sampling}."]
    if not sampling.adaptive:
        sentences.append("`sample.py` does so with torch alone, from the coefficients in `sampler.safetensors`.")
    if sampling.start:
        sentences.append("The Gaussians of its start are in `start.safetensors`.")
    if sampling.solver and sampling.sampler == "euler" and not teacher.library:
        sentences.append(f"So does its stock `DDIMScheduler`, with `num_inference_steps={sampling.nfe}`.")
    if teacher.prediction in ("data", "noise") and not sampling.solver and SAMPLERS[sampling.sampler].calls_at_step_end:
        sentences.append("The last step is Euler's.")
    if (channels := teacher.guidance_channels) is not None:
        leading = "channel" if channels == 1 else f"{channels} channels"
        sentences.append(f"Guidance applies only to the first {leading}.")
    if teacher.guidance_interval is not None:
        first, last = teacher.guidance_interval
        subject = "steps that start" if teacher.guidance_per_step else "calls"
        sentences.append(
            f"Guidance applies only to {subject} at times from {first:g} to {last:g}, with noise at 0 and data at 1."
        )
    return " ".join(sentences)


def render_model_card(results: Results) -> str:
    """Return the model card as Markdown: the outcome, how to use the model, its scores, terms and protocol."""
    teacher, sampling = results.protocol.teacher, results.headline_rows()[results.exported].sampling.as_applied()
    is_diffusers = teacher.network in ("UNet2DModel", "DiTTransformer2DModel", "UNet2DConditionModel", "UNet1DModel")
    user_code = {
        "network": None if is_diffusers or teacher.network == "ConditionalNetwork" else teacher.network,
        "call": teacher.call_function,
    }
    conditions = ", ".join(f'"{name}": {name}' for name in teacher.conditions or ())
    usage = _USAGE.format(
        "".join(f', {key}="path/to/file.py:{name}"' for key, name in user_code.items() if name),
        f", conditions={{{conditions}}}" if conditions else "",
    )
    if teacher.library:
        options = dict(teacher.pipeline_options or {})
        options |= {"num_inference_steps": sampling.nfe} if sampling.sampler == "euler" else {}
        options |= {"guidance_scale": 1.0} if results.headline_rows()[results.exported].is_folded else {}
        usage = _LIBRARY_USAGE[teacher.library].format(options="".join(f", {k}={v!r}" for k, v in options.items()))
    body = [
        *map(escape_markdown, describe_results(results).splitlines()),
        f"# {escape_markdown(format_run_title(results))}",
        f"This is the method `{results.exported}`. [Terms](#terms) defines the words and method names used here.",
        f"## Use\n\n{_describe_sampling(teacher, sampling)} {_describe_convention(teacher)}\n\n{usage}",
        "## Scores",
        *(table.to_markdown() for table in build_score_tables(results)),
        SCORE_LEGEND,
        *map(escape_markdown, results.warnings),
    ]
    settings = [[key, str(value)] for key, value in flatten_config(results.protocol.to_json_dict()).items()]
    terms = find_terms("\n".join(body + [value for _, value in settings]))
    sections = [
        _FRONT_MATTER.format(teacher.library or ("diffusers" if is_diffusers else "pytorch")),
        *body,
        "## Terms",
        "\n".join(f"- **{term.name}**: {escape_markdown(term.definition)}" for term in terms),
        "## Protocol",
        Table("How the model was made and scored", ["key", "value"], settings).to_markdown(),
    ]
    return "\n\n".join(section.strip() for section in sections) + "\n"
