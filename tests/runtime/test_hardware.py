"""`full_precision` turns TF32 off through either of torch's interfaces, and leaves both as it found them."""

import pytest
import torch
from support.builders import build_tiny_unet
from torch import backends

from rfdistill.flow.path import Interpolant
from rfdistill.runtime.hardware import full_precision
from rfdistill.training.sensitivity import measure_sensitivity

pytestmark = pytest.mark.skipif(not hasattr(backends, "fp32_precision"), reason="this torch has only one interface")


def read_operations():
    """Return the precision in force for each kind of operation."""
    holders = backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.matmul
    return [holder.fp32_precision for holder in holders]


def read_older_getters():
    """Return what each getter of the older interface answers, or None if it raises."""
    answers = []
    for get in (
        lambda: backends.cudnn.allow_tf32,
        lambda: backends.cuda.matmul.allow_tf32,
        torch.get_float32_matmul_precision,
    ):
        try:
            answers.append(get())
        except RuntimeError:
            answers.append(None)
    return answers


def read_settings():
    return backends.fp32_precision, backends.cudnn.fp32_precision, read_operations(), read_older_getters()


@pytest.fixture(autouse=True)
def reset_settings():
    yield
    torch.set_float32_matmul_precision("highest")
    backends.cudnn.allow_tf32 = True
    for holder in (backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul):
        holder.fp32_precision = "none"


OLDER_INTERFACE = [
    "pass",
    "backends.cuda.matmul.allow_tf32 = True",
    "backends.cudnn.allow_tf32 = False",
    "torch.set_float32_matmul_precision('high')",
    "torch.set_float32_matmul_precision('medium')",
]
NEWER_INTERFACE = [
    "backends.fp32_precision = 'tf32'",
    "backends.cudnn.fp32_precision = 'tf32'",
    "backends.cuda.matmul.fp32_precision = 'tf32'",
    "backends.cudnn.conv.fp32_precision = 'ieee'",
    "torch.set_float32_matmul_precision('high'); backends.cuda.matmul.fp32_precision = 'ieee'",
]


@pytest.mark.parametrize("users_code", OLDER_INTERFACE + NEWER_INTERFACE)
def test_tf32_is_off_in_the_block_and_every_setting_comes_back(users_code):
    exec(users_code)
    before = read_settings()
    with pytest.raises(ZeroDivisionError), full_precision():
        with full_precision():
            pass
        assert set(read_operations()) == {"ieee"}
        assert users_code in NEWER_INTERFACE or read_older_getters() == [False, False, "highest"]
        raise ZeroDivisionError
    assert read_settings() == before


def test_operations_that_followed_the_global_precision_still_do():
    backends.cudnn.conv.fp32_precision = backends.cudnn.rnn.fp32_precision = "none"
    backends.fp32_precision = "tf32"
    with full_precision():
        pass
    backends.fp32_precision = "ieee"
    assert set(read_operations()) == {"ieee"}


def test_the_learning_rate_is_not_probed_in_tf32():
    torch.set_float32_matmul_precision("high")
    network, seen = build_tiny_unet(), []
    network.module.register_forward_hook(lambda *_: seen.extend(read_operations()))
    x0, x1 = torch.randn(2, 2, 1, 8, 8, generator=torch.Generator().manual_seed(0))
    batch = Interpolant.from_endpoints(x0, x1, torch.full((2,), 0.5), torch.arange(2))
    measure_sensitivity(network, batch, "adam")
    assert set(seen) == {"ieee"}
