"""An exported scheduler samples on the grid that was scored."""

import diffusers
import pytest
import torch

from rfdistill.models.formats import pipelines


@pytest.mark.filterwarnings("ignore:__array__ implementation")
@pytest.mark.parametrize(
    ("name", "key", "options"),
    [
        ("FlowMatchEulerDiscreteScheduler", "shift", {}),
        ("DPMSolverMultistepScheduler", "flow_shift", {"use_flow_sigmas": True}),
        ("UniPCMultistepScheduler", "flow_shift", {"use_flow_sigmas": True}),
    ],
)
def test_the_shift_goes_to_the_key_that_the_scheduler_reads(tmp_path, name, key, options):
    scheduler_class = getattr(diffusers, name)
    scheduler_class(**options, **{key: 2.0}).save_pretrained(tmp_path / "scheduler")
    pipelines.write_scheduler_shift(tmp_path, 3.0)
    written, expected = (
        scheduler_class.from_pretrained(tmp_path / "scheduler"),
        scheduler_class(**options, **{key: 3.0}),
    )
    for scheduler in (written, expected):
        scheduler.set_timesteps(4)
    assert torch.equal(written.sigmas, expected.sigmas) and pipelines.read_scheduler_shift(tmp_path) == 3
