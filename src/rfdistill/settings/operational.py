"""The settings that decide no result."""

# They say where and how fast a run goes. So they may change when it resumes, and do not name its folder.
OPERATIONAL_KEYS = (
    "name",
    "out",
    "cache",
    "logger",
    "data.max_pixels",
    "data.max_bytes",
    "trainer.accelerator",
    "trainer.devices",
    "trainer.nodes",
    "trainer.compile",
    "trainer.log_every",
    "trainer.checkpoint_seconds",
    "trainer.accumulate",
    "trainer.profiler",
    "trainer.timeout_seconds",
    "mixing.checks",
    "eval.batch_size",
)
