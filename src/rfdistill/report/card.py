"""The model card of an exported model."""

from rfdistill.report.run_page import title
from rfdistill.report.tables import Table, markdown_text, score_tables
from rfdistill.report.verdict import verdict
from rfdistill.results.files import Results
from rfdistill.results.selection import flatten

_FRONT_MATTER = "---\nlibrary_name: diffusers\ntags: [rectified-flow, flow-matching, rfdistill]\n---"
_CONVENTIONS = {
    "noise_to_data": "Each network takes the timestep t × {:g}, from noise at t = 0, and predicts data − noise.",
    "data_to_noise": "Each network takes the timestep σ × {:g}, from noise at σ = 1, and predicts noise − data.",
}
_USE = """Pixels are in [−1, 1]. `weights` in `rfdistill.json` lists the `UNet2DModel` folders with their factors:
the field is the weighted sum of their outputs. A single network has factor 1 and loads with plain diffusers.

```python
import rfdistill

images = rfdistill.load_model("path/to/model").sample(16)
```"""


def model_card(results: Results) -> str:
    teacher = results.protocol.teacher
    convention = _CONVENTIONS[teacher.convention].format(teacher.time_scale)
    settings = [[key, str(value)] for key, value in flatten(results.protocol.stored()).items()]
    sections = [
        _FRONT_MATTER,
        f"# {markdown_text(title(results))}",
        f"This is the method `{results.exported}`. {markdown_text(verdict(results))}",
        f"## Use\n\nThe convention is `{teacher.convention}`. {convention}\n{_USE}",
        "## Scores",
        *(table.markdown() for table in score_tables(results)),
        *map(markdown_text, results.warnings),
        "## Protocol",
        Table("How the model was made and scored", ["key", "value"], settings).markdown(),
    ]
    return "\n\n".join(section.strip() for section in sections) + "\n"
