"""Images a second at equal or better FD: an export of `improve`, against its teacher in a diffusers Euler loop.

It reads the run of scripts/tables/improve.sh, whose curve has the teacher's FDs at more Euler steps.
"""

from functools import partial
from pathlib import Path

from diffusers import UNet2DModel

from rfdistill import load_model
from rfdistill.results.files import RESULTS, read_results
from rfdistill.runtime.hardware import tune_process
from scripts.bench.harness import Bench, Work, report
from scripts.bench.sampling import scheduler_loop, sizes

RUN = Path("runs/improve-cpu")


def _teacher(steps: int, bench: Bench) -> Work:
    return scheduler_loop(UNet2DModel.from_pretrained(RUN / "teacher").to(bench.device), steps, bench)


def _export(bench: Bench) -> Work:
    tune_process(bench.device)
    count, size = sizes(bench)
    return partial(load_model(RUN, device=bench.device).sample, count, batch_size=size)


def run(bench: Bench) -> None:
    if not (RUN / RESULTS).exists():
        print(f"The cost of an image needs {RUN}: run scripts/tables/improve.sh cpu first.")
        return
    results = read_results(RUN)
    ours = {name: results.headline_rows(name)["improved"] for name in results.improve.judges}
    euler = [row for row in (*results.rows, *results.improve.curve) if row.method == "teacher"]
    outdone = {row.nfe for row in euler} - {row.nfe for row in euler if row.fd < ours[row.features].fd}
    if not outdone:
        print("At every number of Euler steps, some judge prefers the teacher.")
        return
    steps = max(outdone)
    timings = bench.race({"loop": partial(_teacher, steps), "export": _export})
    title = f"Sampling in float32, {steps} Euler steps, which no judge prefers / the export, {sizes(bench)[0]} images"
    report(title, timings["loop"], timings["export"])
