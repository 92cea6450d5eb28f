"""The model card of an exported model."""

from rfdistill.report.run_page import run_title
from rfdistill.report.tables import Table, build_score_tables, escape_markdown
from rfdistill.report.verdict import describe_results
from rfdistill.results.files import Results
from rfdistill.results.protocol import TeacherProtocol
from rfdistill.results.selection import flatten_config

_FRONT_MATTER = "---\nlibrary_name: {}\ntags: [rectified-flow, flow-matching, rfdistill]\n---"
_TIMES = {
    "noise_to_data": "the timestep t × {:g}, from noise at t = 0",
    "data_to_noise": "the timestep σ × {:g}, from noise at σ = 1",
}
_USE = """`weights` in `rfdistill.json` lists the networks with their factors: the field is the weighted sum of their
velocities. A single network has factor 1, and loads with the code that made the original.

```python
import rfdistill

images = rfdistill.load_model("path/to/model"{}).sample(16)
```"""


def _reading(teacher: TeacherProtocol) -> str:
    rising = (teacher.convention == "noise_to_data") == (teacher.prediction == "velocity")
    predicted = {"data": "the image", "noise": "the noise"}.get(
        teacher.prediction, "data − noise" if rising else "noise − data"
    )
    latents = f" It works on the latents of `vae/`, times {teacher.latent_scale:g}." if teacher.latent_scale else ""
    null = f" Its null class is {teacher.null_class}." if teacher.null_class is not None else ""
    return (
        f"The convention is `{teacher.convention}`. Each {escape_markdown(teacher.network)} takes "
        f"{_TIMES[teacher.convention].format(teacher.time_scale)}, and predicts {predicted}. "
        f"Black and white are `{teacher.pixels}`.{latents}{null}"
    )


def render_model_card(results: Results) -> str:
    teacher, sampling = results.protocol.teacher, results.headline_rows()[results.exported].sampling
    known = teacher.network in ("UNet2DModel", "DiTTransformer2DModel")
    use = _USE.format("" if known else f', network="path/to/file.py:{teacher.network}"')
    settings = [[key, str(value)] for key, value in flatten_config(results.protocol.to_json_dict()).items()]
    sections = [
        _FRONT_MATTER.format("diffusers" if known else "pytorch"),
        f"# {escape_markdown(run_title(results))}",
        f"This is the method `{results.exported}`. {escape_markdown(describe_results(results))}",
        f"## Use\n\nSample it with {sampling}. {_reading(teacher)}\n\n{use}",
        "## Scores",
        *(table.to_markdown() for table in build_score_tables(results)),
        *map(escape_markdown, results.warnings),
        "## Protocol",
        Table("How the model was made and scored", ["key", "value"], settings).to_markdown(),
    ]
    return "\n\n".join(section.strip() for section in sections) + "\n"
