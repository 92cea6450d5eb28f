"""Logging to Weights & Biases (W&B), done so that a failure of W&B never stops a run."""

import logging
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import wandb

from rfdistill.errors import summarize_error
from rfdistill.runtime import slurm
from rfdistill.settings.experiment import LoggerSettings
from rfdistill.tracking.tracker import CsvTracker, LoggedSteps, Tracker

log = logging.getLogger(__name__)

_MAX_UPLOAD_SECONDS = 600


@dataclass(frozen=True)
class WandbRunInfo:
    """The id, name, group and job type under which a run appears in W&B. A restart with the same `id` continues it."""

    id: str
    name: str
    group: str | None
    command: str


def open_wandb(settings: LoggerSettings, run_info: WandbRunInfo, config: Mapping[str, Any], folder: Path) -> Tracker:
    """Start a W&B run and return its tracker, or a CSV tracker if W&B cannot start at all.

    The run is online if there is an API key and the service answers, and offline otherwise or on request.
    """
    preferred = _choose_mode(settings)
    attempts: list[tuple[Any, str]] = [(preferred, run_info.id)]
    if preferred == "online":
        attempts.append(("offline", f"{run_info.id}-offline"))  # a start that failed still holds its id
    for mode, run_id in attempts:
        try:
            run = wandb.init(
                project=settings.project,
                entity=settings.entity,
                id=run_id,
                name=run_info.name,
                group=settings.group or run_info.group,
                job_type=run_info.command,
                config=dict(config),
                dir=folder,
                mode=mode,
                resume="allow" if mode == "online" else None,
                reinit="create_new",
                settings=wandb.Settings(
                    init_timeout=settings.timeout,
                    # Short, since a job at its time limit closes the run before it requeues.
                    finish_timeout=2 * settings.timeout,
                    silent=True,
                    console="off",
                ),
            )
        except Exception as error:  # wandb raises many kinds, and none may stop the run
            log.warning("W&B could not start %s (%s).", mode, summarize_error(error))
        else:
            log.info("W&B (%s): %s", mode, run.url if mode == "online" else folder / "wandb")
            logged_steps = LoggedSteps(folder / "stages" / "logged-wandb.txt")
            return WandbTracker(run, settings, logged_steps, online=mode == "online")
    log.warning("Logging to metrics.csv instead.")
    return CsvTracker(folder)


def _choose_mode(settings: LoggerSettings) -> str:
    """Return the W&B mode to try first: disabled or offline on request, and otherwise online if there is an API key."""
    requested = os.environ.get("WANDB_MODE")
    if requested == "disabled":
        return requested
    if settings.offline or requested in ("offline", "dryrun"):
        return "offline"
    return "online" if has_api_key() else "offline"


def has_api_key() -> bool:
    """Return whether a W&B API key is configured, without a prompt and without the network."""
    try:
        wandb.setup(wandb.Settings(silent=True))
        return bool(wandb.login(prompt=False, verify=False))
    except Exception as error:
        log.warning("The W&B key cannot be used (%s).", summarize_error(error))
        return False


class WandbTracker(Tracker):
    """A tracker that logs to an open W&B run. An error from W&B gives a warning, and is never raised."""

    def __init__(self, run: Any, settings: LoggerSettings, logged_steps: LoggedSteps, online: bool) -> None:
        self._run, self._settings, self._logged_steps, self._online = run, settings, logged_steps, online
        self._stages: set[str] = set()
        self._warned = False

    @contextmanager
    def _suppress_errors(self) -> Iterator[None]:
        """Swallow any exception in the block, and warn about the first one that this tracker meets."""
        try:
            yield
        except Exception as error:
            if not self._warned:
                log.warning("W&B failed (%s); the run goes on, and its files are complete.", summarize_error(error))
            self._warned = True

    def log(self, stage: str, step: float, values: Mapping[str, float | None]) -> None:
        """Log each value that is not None as `stage/name` against `stage/step`, unless this step was logged before."""
        with self._suppress_errors():
            if stage not in self._stages:
                self._stages.add(stage)
                self._run.define_metric(f"{stage}/*", step_metric=f"{stage}/step")
            metrics = {name: value for name, value in values.items() if value is not None}
            if self._logged_steps.add_if_new(stage, step, metrics):
                self._log_row({f"{stage}/{name}": value for name, value in {"step": step, **metrics}.items()})

    def _log_row(self, values: Mapping[str, Any]) -> None:
        """Send one row of values to W&B, at a global step that keeps growing across restarts."""
        # Offline, W&B's own counter starts again at 0, and on a sync the steps that it repeats are dropped.
        self._run.log(values, step=max(len(self._logged_steps) - 1, self._run.step), commit=True)

    def _log_media(self, name: str, value: Any) -> None:
        """Log a W&B table or image at a new global step."""
        self._logged_steps.add_if_new(name, len(self._logged_steps), [])
        self._log_row({name: value})

    def log_table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        with self._suppress_errors():
            columns = list(rows[0])
            self._log_media(name, wandb.Table(columns, [[row.get(key) for key in columns] for row in rows]))

    def log_image(self, name: str, path: Path) -> None:
        with self._suppress_errors():
            self._log_media(name, wandb.Image(str(path)))

    def log_summary(self, values: Mapping[str, Any]) -> None:
        with self._suppress_errors():
            self._run.summary.update({name: value for name, value in values.items() if value is not None})

    def log_model(self, folder: Path) -> None:
        """Upload the exported model as a W&B artifact if `logger.log_model` is set, and wait for that when online."""
        if self._settings.log_model:
            with self._suppress_errors():
                artifact = wandb.Artifact(f"model-{self._run.id}", type="model")
                artifact.add_dir(str(folder))
                self._run.log_artifact(artifact)
                if self._online:
                    self._wait_for_upload(artifact)

    def _wait_for_upload(self, artifact: Any) -> None:
        """Wait a limited time for an artifact's upload, and warn if it does not finish.

        Waiting here lets a signal end the wait. The limit leaves time to close the run before Slurm ends the job.
        """
        remaining = slurm.seconds_left()
        seconds = min(_MAX_UPLOAD_SECONDS, math.inf if remaining is None else remaining - 3 * self._settings.timeout)
        try:
            artifact.wait(timeout=max(1, int(seconds)))
        except Exception as error:
            log.warning(
                "The model may not reach W&B (%s): wandb artifact put can upload it later.", summarize_error(error)
            )

    def close(self, status: str) -> None:
        """Finish the W&B run, which then shows as finished, pre-empted (for `interrupted`) or failed."""
        with self._suppress_errors():
            if status == "interrupted":  # with an exit code other than 0, it then shows as pre-empted, not as failed
                self._run.mark_preempting()
            self._run.finish(exit_code=int(status != "finished"))
