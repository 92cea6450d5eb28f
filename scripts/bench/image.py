"""Times sampling at equal or better FD: a model from `improve`, against its teacher in a diffusers Euler loop.

It reads the run of scripts/tables/improve.sh, whose curve has the teacher's FDs at more Euler steps.
"""

from functools import partial
from pathlib import Path

from diffusers import UNet2DModel

from rfdistill import load_model
from rfdistill.results.files import RESULTS, read_results
from rfdistill.runtime.hardware import tune_process
from scripts.bench.harness import Harness, Workload, print_ratio
from scripts.bench.sampling import get_sample_counts, prepare_scheduler_loop

RUN = Path("runs/improve-cpu")


def _prepare_teacher(steps: int, harness: Harness) -> Workload:
    """Return a workload that samples from the run's teacher with `steps` Euler steps of a diffusers scheduler."""
    return prepare_scheduler_loop(UNet2DModel.from_pretrained(RUN / "teacher").to(harness.device), steps, harness)


def _prepare_export(harness: Harness) -> Workload:
    """Return a workload that samples from the run's exported model, with the sampler that it was made for."""
    tune_process(harness.device)
    count, batch_size = get_sample_counts(harness)
    return partial(load_model(RUN, device=harness.device).sample, count, batch_size=batch_size)


def run(harness: Harness) -> None:
    """Time the exported model against its teacher at the most Euler steps at which no judge prefers the teacher."""
    if not (RUN / RESULTS).exists():
        print(f"The cost of an image needs {RUN}: run scripts/tables/improve.sh cpu first.")
        return
    results = read_results(RUN)
    improved = {name: results.headline_rows(name)["improved"] for name in results.improve.judges}
    euler = [row for row in (*results.rows, *results.improve.curve) if row.method == "teacher"]
    beaten_steps = {row.nfe for row in euler} - {row.nfe for row in euler if row.fd < improved[row.features].fd}
    if not beaten_steps:
        print("At every number of Euler steps, some judge prefers the teacher.")
        return
    steps = max(beaten_steps)
    timings = harness.time_interleaved({"loop": partial(_prepare_teacher, steps), "export": _prepare_export})
    count, _ = get_sample_counts(harness)
    title = f"Sampling in float32, {steps} Euler steps, which no judge prefers / the export, {count} images"
    print_ratio(title, timings["loop"], timings["export"])
