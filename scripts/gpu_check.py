"""Check rfdistill on a GPU, without a network, and write one table: python -m scripts.gpu_check [PART ...]

Each part runs in a process of its own, and keeps its rows in the output folder whatever becomes of the others.
"""

import argparse
import gc
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch.nn.functional import mse_loss

from rfdistill.runtime import hardware

Rows = list[list[str]]  # each has what was measured, our figure, and what that is held against


def time_call(work: Callable[[], object]) -> float:
    """Return the seconds that `work` takes, until the device has finished it."""
    synchronize = torch.cuda.synchronize if torch.cuda.is_available() else lambda: None
    synchronize()
    started = time.perf_counter()
    work()
    synchronize()
    return time.perf_counter() - started


def run_tests(options: argparse.Namespace, device: torch.device) -> Rows:
    """Run the tests that compare a GPU with the CPU. A dry run only collects them."""
    command = [sys.executable, "-m", "pytest", "-q", "tests/test_gpu.py", *["--collect-only"] * options.dry_run]
    finished = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    print(finished.stdout)
    finished.check_returncode()
    return [["GPU tests", finished.stdout.strip().splitlines()[-1], ""]]


def measure_speed(options: argparse.Namespace, device: torch.device) -> Rows:
    """Time training and sampling of a U-Net against bare loops that are compiled too, at the same precision."""
    from rfdistill import FlowModel
    from rfdistill.config.compose import compose_config
    from rfdistill.config.convert import to_settings
    from rfdistill.data.batches import TrainingStream
    from rfdistill.data.images import ImageSet
    from rfdistill.distill.flow_module import FlowModule
    from rfdistill.models.convention import Convention
    from rfdistill.models.unet import build_unet_for_images
    from rfdistill.settings.experiment import ExperimentSettings
    from rfdistill.tracking.tracker import Tracker
    from rfdistill.training.stage_trainer import StageTrainer

    steps, size, shape = (2, 2, (3, 8, 8)) if options.dry_run else (150, 256, (3, 32, 32))
    settings = to_settings(ExperimentSettings, compose_config("train", ["network=small"], {}, {}))
    precision = hardware.PrecisionConfig(hardware.choose_dtype("auto", device), compile=not options.dry_run)
    network = build_unet_for_images(settings.network, shape, None, Convention(), (0,)).to_device(device)
    ours, unet, average = network.with_precision(precision), network.clone().module.requires_grad_(), network.clone()
    bare = torch.compile(unet, disable=options.dry_run)
    pixels = torch.randint(256, (4 * size, *shape), dtype=torch.uint8)
    stream, on_device = TrainingStream(ImageSet.from_arrays(pixels.numpy(), None), (0,), size), pixels.to(device)
    optimizer = torch.optim.AdamW(unet.parameters(), fused=True)

    def train_bare() -> None:
        for _ in range(steps):
            x1 = on_device[torch.randint(len(pixels), (size,), device=device)] / 127.5 - 1
            x0, t = torch.randn_like(x1), torch.rand(size, device=device)
            with precision.autocast(device):
                output = bare(torch.lerp(x0, x1, t.view(-1, 1, 1, 1)), 1000 * t).sample
            optimizer.zero_grad()
            mse_loss(output.float(), x1 - x0).backward()
            torch.nn.utils.clip_grad_norm_(unet.parameters(), 1.0)
            optimizer.step()
            torch._foreach_lerp_(list(average.parameters()), [weight.detach() for weight in unet.parameters()], 0.01)

    def train_ours() -> None:
        (checkpoint := options.out / "speed.ckpt").unlink(missing_ok=True)
        module = FlowModule(ours.clone(), seed=0, steps=steps)
        StageTrainer(settings.trainer, device, Tracker()).fit("teacher", module, stream, checkpoint)

    @torch.no_grad()
    def sample_bare() -> None:
        x = torch.randn(size, *shape, device=device)
        for step in range(steps):
            with precision.autocast(device):
                x = x + bare(x, x.new_full((size,), 1000 * step / steps)).sample.float() / steps

    def sample_ours() -> None:
        FlowModel(ours, shape, None, steps, device).sample(size, batch_size=size)

    def measure_rate(work: Callable[[], None]) -> float:
        work()  # compiles
        return steps * size / time_call(work)

    workloads = {"Training": (train_ours, train_bare), "Sampling, for each call": (sample_ours, sample_bare)}
    return [
        [f"{name}, images a second", f"{measure_rate(own):,.0f}", f"{measure_rate(loop):,.0f} in a bare loop"]
        for name, (own, loop) in workloads.items()
    ]


class DeviceMeter:
    """Measures work on the real device, as `MemoryCounter` counts it on fake tensors, and keeps its `seconds`."""

    def __init__(self) -> None:
        self.seconds: list[float] = []

    def measure(self, work: Callable[[], object], capacity: float | None = None) -> int:
        """Return the peak bytes of `work`, or 0 on a CPU. Unless it is a trial of a `capacity`, time a second run."""
        gc.collect()
        is_cuda = torch.cuda.is_available()
        if is_cuda:
            torch.cuda.reset_peak_memory_stats()
        work()
        peak = torch.cuda.max_memory_allocated() if is_cuda else 0
        if capacity is None:
            gc.collect()
            self.seconds.append(time_call(work))
        return peak


def measure_stages(options: argparse.Namespace, device: torch.device) -> Rows:
    """Run each stage of `improve` briefly on a DiT-XL/2 with random weights, and count the same on fake tensors."""
    from scripts.bench import memory

    config = {"is_small": True, "num_layers": 1, "num_attention_heads": 1} if options.dry_run else {}
    gigabytes = torch.cuda.get_device_properties(device).total_memory // memory.GB if device.type == "cuda" else 24
    with memory.count_on_fake_tensors() as counter:
        counted = memory.count_command("improve", None, gigabytes, counter, **config)
    with torch.device(device):
        real = memory.count_command("improve", None, gigabytes, meter := DeviceMeter(), **config)
    return [
        [
            f"DiT-XL/2, {stage}: two batches, with trainer.accumulate={real.accumulate}",
            f"{seconds:.2f} s, {peak / memory.GB:.1f} GB",
            f"{counted.peaks[stage] / memory.GB:.1f} GB counted, with {counted.accumulate}",
        ]
        for (stage, peak), seconds in zip(real.peaks.items(), meter.seconds, strict=True)
    ]


def run_paper(options: argparse.Namespace, device: torch.device) -> Rows:
    """Run the paper's stress test, at the size of the CPU preset, on the images in `--data`."""
    from rfdistill.cli.main import main
    from rfdistill.results.files import read_results

    if not (options.data or options.dry_run):
        raise SystemExit("Give Fashion-MNIST or CIFAR-10 as files that data=folder reads: --data DIR.")
    data = ["experiment=fashion_mnist_cpu", "data=folder", f"data.root={options.data}", "data.name=folder"]
    tiny = ["teacher.steps=2", "student.steps=2", "eval.samples=8", "eval.nfe=1", "eval.classifier_steps=2"]
    sizes = [*tiny, "mixing.points=64", "mixing.checks=0"] if options.dry_run else data
    shared = ["scale=0.35", "eval.features=[classifier]", "eval.methods=[sd]", f"trainer.accelerator={device.type}"]
    out = options.out / "paper"
    seconds = time_call(lambda: main(["run", *sizes, *shared, "logger=csv", f"cache={out}-cache", f"out={out}"]))
    rows = read_results(out).headline_rows()
    return [
        [f"The paper's method, ξ̂, after {seconds:.0f} s", f"{rows['sd'].xi:.2f}", "−2.86 would undo the scale"],
        ["Its Feature-FD", f"{rows['sd'].fd:.3g}", f"{rows['teacher'].fd:.3g} for the scaled teacher"],
    ]


PARTS = {"tests": run_tests, "speed": measure_speed, "stages": measure_stages, "paper": run_paper}


def write_table(out: Path, device: torch.device) -> str:
    """Write the rows of all parts that have run so far into table.md, and return that text."""
    files = [out / f"{name}.json" for name in PARTS]
    rows = [row for file in files if file.exists() for row in json.loads(file.read_text())]
    title = f"{hardware.describe_device(device)}, torch {torch.__version__}"
    table = "".join(f"| {' | '.join(row)} |\n" for row in [[title, "rfdistill", "Against"], ["---"] * 3, *rows])
    (out / "table.md").write_text(table)
    return table


def main() -> None:
    """Run the chosen parts, print the table, and fail if any of them has."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, help="Fashion-MNIST or CIFAR-10, as files that data=folder reads")
    parser.add_argument("--out", type=Path, default=Path("runs/gpu-check"))
    parser.add_argument("--dry-run", action="store_true", help="tiny sizes, which a CPU can run")
    parser.add_argument("--in-process", action="store_true", help="run the parts in this process")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is called {', '.join(unknown)}: choose from {', '.join(PARTS)}")
    if not (torch.cuda.is_available() or options.dry_run):
        parser.error("there is no CUDA device: add --dry-run to try the script on a CPU")
    device, failed = torch.device("cuda:0" if torch.cuda.is_available() else "cpu"), []
    options.out.mkdir(parents=True, exist_ok=True)
    flags = [word for word in sys.argv[1:] if word not in options.parts]
    for name in options.parts or PARTS:
        file = options.out / f"{name}.json"
        if options.in_process:
            hardware.tune_process(device)
            file.write_text(json.dumps(PARTS[name](options, device)))
        elif subprocess.run([sys.executable, "-m", "scripts.gpu_check", name, "--in-process", *flags]).returncode:
            file.write_text(json.dumps([[name, "failed", ""]]))
            failed.append(name)
    if not options.in_process:
        print(write_table(options.out, device))
    if failed:
        raise SystemExit(f"Failed: {', '.join(failed)}. The output above says why.")


if __name__ == "__main__":
    main()
