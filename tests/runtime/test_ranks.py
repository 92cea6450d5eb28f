"""Ranks tell one that is busy from one that is dead."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

RANK_SCRIPT = """
import sys, time, torch
from rfdistill.runtime import ranks

index = int(sys.argv[1])
with ranks.join_process_group(sys.argv[2], index, 2, False, float(sys.argv[3])):
    ranks._heartbeat_seconds = 0.2
    print(ranks.run_on_rank_zero(lambda: time.sleep(float(sys.argv[3]) + 2) or "waited"), flush=True)
    time.sleep(60 * index)  # as good as dead
    ranks.all_reduce_sum(torch.ones(1))
"""


def test_ranks_wait_long_for_one_that_works_and_briefly_for_one_that_is_silent(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    first, second = (
        subprocess.Popen([sys.executable, "-c", RANK_SCRIPT, index, f"file://{tmp_path}/meet", "8"], **options)
        for index in "01"
    )
    try:
        assert second.stdout.readline() == "waited\n"
        assert "Timed out" in first.communicate(timeout=40)[1] and second.poll() is None
    finally:
        first.kill()
        second.kill()
