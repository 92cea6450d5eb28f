"""Weights & Biases, such that its failures never cost a run."""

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
from rfdistill.tracking.logged_steps import LoggedSteps
from rfdistill.tracking.tracker import CsvTracker, Tracker

log = logging.getLogger(__name__)

_UPLOAD_SECONDS = 600


@dataclass(frozen=True)
class WandbRunInfo:
    """How a run appears in W&B. A restart with the same `id` continues it."""

    id: str
    name: str
    group: str | None
    command: str


def open_wandb(settings: LoggerSettings, label: WandbRunInfo, config: Mapping[str, Any], folder: Path) -> Tracker:
    """Online with a key; else, or if the service is out of reach, offline; failing that, CSV."""
    preferred = _preferred_mode(settings)
    # A start that failed still holds its id.
    attempts: list[tuple[Any, str]] = [(preferred, label.id), ("offline", f"{label.id}-offline")]
    for mode, run_id in attempts[: 2 if preferred == "online" else 1]:
        try:
            run = wandb.init(
                project=settings.project,
                entity=settings.entity,
                id=run_id,
                name=label.name,
                group=settings.group or label.group,
                job_type=label.command,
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
        except Exception as error:  # wandb raises many kinds, and none is worth the run
            log.warning("W&B could not start %s (%s).", mode, summarize_error(error))
        else:
            log.info("W&B (%s): %s", mode, run.url if mode == "online" else folder / "wandb")
            return WandbTracker(run, settings, LoggedSteps(folder / "stages" / "logged-wandb.txt"), mode == "online")
    log.warning("Logging to metrics.csv instead.")
    return CsvTracker(folder)


def _preferred_mode(settings: LoggerSettings) -> str:
    asked = os.environ.get("WANDB_MODE")
    if asked == "disabled":
        return asked
    if settings.offline or asked in ("offline", "dryrun"):
        return "offline"
    return "online" if has_api_key() else "offline"


def has_api_key() -> bool:
    """Without a prompt, and without the network."""
    try:
        wandb.setup(wandb.Settings(silent=True))
        return bool(wandb.login(prompt=False, verify=False))
    except Exception as error:
        log.warning("The W&B key cannot be used (%s).", summarize_error(error))
        return False


class WandbTracker(Tracker):
    def __init__(self, run: Any, settings: LoggerSettings, ledger: LoggedSteps, online: bool) -> None:
        self._run, self._settings, self._ledger, self._online = run, settings, ledger, online
        self._stages: set[str] = set()
        self._warned = False

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._warned:
                log.warning("W&B failed (%s); the run goes on, and its files are complete.", summarize_error(error))
            self._warned = True

    def log(self, stage: str, step: float, values: Mapping[str, float | None]) -> None:
        with self._guarded():
            if stage not in self._stages:
                self._stages.add(stage)
                self._run.define_metric(f"{stage}/*", step_metric=f"{stage}/step")
            known = {name: value for name, value in values.items() if value is not None}
            if self._ledger.add_if_new(stage, step, known):
                self._log({f"{stage}/{name}": value for name, value in {"step": step, **known}.items()})

    def _log(self, values: Mapping[str, Any]) -> None:
        # Offline, W&B's own counter starts again at 0, and on a sync the steps that it repeats are dropped.
        self._run.log(values, step=max(len(self._ledger) - 1, self._run.step), commit=True)

    def _log_media(self, name: str, value: Any) -> None:
        self._ledger.add_if_new(name, len(self._ledger), [])
        self._log({name: value})

    def log_table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        with self._guarded():
            columns = list(rows[0])
            self._log_media(name, wandb.Table(columns, [[row.get(key) for key in columns] for row in rows]))

    def log_image(self, name: str, path: Path) -> None:
        with self._guarded():
            self._log_media(name, wandb.Image(str(path)))

    def log_summary(self, values: Mapping[str, Any]) -> None:
        with self._guarded():
            self._run.summary.update({name: value for name, value in values.items() if value is not None})

    def log_model(self, folder: Path) -> None:
        if self._settings.log_model:
            with self._guarded():
                artifact = wandb.Artifact(f"model-{self._run.id}", type="model")
                artifact.add_dir(str(folder))
                self._run.log_artifact(artifact)
                if self._online:
                    self._await(artifact)

    def _await(self, artifact: Any) -> None:
        """Here, where a signal ends the wait, and never so long that closing would pass the job's time limit."""
        left = slurm.seconds_left()
        seconds = min(_UPLOAD_SECONDS, math.inf if left is None else left - 3 * self._settings.timeout)
        try:
            artifact.wait(timeout=max(1, int(seconds)))
        except Exception as error:
            log.warning(
                "The model may not reach W&B (%s): wandb artifact put can upload it later.", summarize_error(error)
            )

    def close(self, ending: str) -> None:
        with self._guarded():
            if ending == "interrupted":  # with a status other than 0, it then shows as pre-empted, not as failed
                self._run.mark_preempting()
            self._run.finish(exit_code=int(ending != "finished"))
