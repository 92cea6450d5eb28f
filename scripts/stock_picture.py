"""Draw an export's samples between those of a stock scheduler at few steps and at many, all from the same noise.

    python -m scripts.stock_picture runs/ddpm-2 ddim-2.npz ddim-20.npz docs/two_calls.png

The two files are from `scripts.stock_samples`, with DDIM at 2 and 20 steps. The samples are the first, and not chosen.
"""

import sys
from pathlib import Path

import numpy as np

from rfdistill import load_model
from rfdistill.data.images import quantize_pixels
from rfdistill.flow.keys import draw_noise
from rfdistill.report.pictures import render_sample_rows
from scripts.stock_samples import TEST_NOISE

_COUNT = 12


def main(run: str, few_steps: str, many_steps: str, out: str) -> None:
    """Write the picture to `out`, as a PNG."""
    model = load_model(run)
    ours = quantize_pixels(model.sampling.run(model.field, draw_noise(TEST_NOISE, range(_COUNT), model.shape)))
    few, many = (np.load(path)["arr_0"][:_COUNT].transpose(0, 3, 1, 2) for path in (few_steps, many_steps))
    rows = {"DDIM, 2 calls": few, f"ours, {model.sampling.calls} calls": ours.numpy(), "DDIM, 20 calls": many}
    Path(out).write_bytes(render_sample_rows(rows)["png"])


if __name__ == "__main__":
    main(*sys.argv[1:])
