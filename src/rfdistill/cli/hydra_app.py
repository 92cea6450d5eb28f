"""Handing a command to Hydra, and Hydra's errors back as ours."""

import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from rfdistill.cli import overrides, slurm, spelling
from rfdistill.config.compose import CONFIGS, register_resolvers
from rfdistill.config.convert import MISSING_PACKAGE_HEADER, as_user_errors
from rfdistill.errors import UserError, require, summarize_error
from rfdistill.runtime import console

log = logging.getLogger(__name__)

slurm.register_resolvers()


def run_command(command: str, description: str, arguments: Sequence[str]) -> None:
    flags, given = spelling.split_flags(arguments)
    sweeping = bool({"-m", "--multirun"} & set(flags)) or "hydra.mode=MULTIRUN" in given
    given = [spelling.normalize_override(command, override, sweeping) for override in given]
    register_resolvers(overrides.default_out(command, given), f"rfdistill {command}: {description}")
    keys = [overrides.override_key(override) for override in given]
    failures: list[Exception] = []
    with _readable_errors(command, failures), _as_if_called_with([*given, *flags]):
        swept = overrides.find_swept_keys(given)

        def job(config: DictConfig) -> None:
            from rfdistill.cli.dispatch import execute_command

            console.configure_console()  # a Slurm job starts here
            own = HydraConfig.get()
            typed: Any = OmegaConf.to_container(own.overrides.task)  # with their ${…} left as text
            name = overrides.job_name(typed, swept)
            try:
                with as_user_errors():
                    name = _placed(config, own, keys, name)
                execute_command(command, config, keys, name)
            except Exception as error:
                failures.append(error)
                if own.mode == RunMode.RUN:
                    return  # raised below, without Hydra's own line about it
                if swept:  # Hydra goes on, and raises only the first failure, at the end
                    log.warning("The job %s failed: %s", name, error)
                raise

        hydra.main(str(CONFIGS), command, version_base="1.3")(job)()
        if failures:
            raise failures[0]


def _placed(config: DictConfig, own: Any, keys: Sequence[str], name: str) -> str:
    """Follow Hydra's own settings for where runs go, by changing `out`. Returns the job's folder within it."""
    sweeping = own.mode == RunMode.MULTIRUN
    require(not own.job.chdir, "hydra.job.chdir would move every relative path: leave it unset, and set out.")
    require(
        sweeping or own.launcher._target_.endswith("BasicLauncher"),
        "hydra/launcher has no effect without -m, and this would train right here: add -m to submit the job.",
    )
    unused = [key for key in keys if key.startswith("hydra.run." if sweeping else "hydra.sweep.")]
    require(
        not unused,
        f"{''.join(unused[:1])} has no effect {'with -m: use hydra.sweep.dir' if sweeping else 'without -m: add it'}.",
    )
    # As it is written, to tell what the user set from our default.
    raw: Any = OmegaConf.to_container(own.sweep if sweeping else own.run)
    if raw["dir"] not in (".", "${oc.select:out,.}"):
        key, place = ("hydra.sweep.dir", str(own.sweep.dir)) if sweeping else ("hydra.run.dir", str(own.run.dir))
        require("out" in config, f"{key} has no effect, since this command makes no folder: leave it out.")
        require(
            "out" not in keys or Path(str(config.out)) == Path(place),
            f"out={config.out if 'out' in keys else ''} and {key}={place} name two places: give one.",
        )
        config.out = place
    return str(own.sweep.subdir) if sweeping and raw["subdir"] != "." else name


@contextmanager
def _as_if_called_with(arguments: Sequence[str]) -> Iterator[None]:
    argv, sys.argv = sys.argv, ["rfdistill", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, and are not printed with a traceback
    try:
        yield
    finally:
        sys.argv = argv


@contextmanager
def _readable_errors(command: str, failures: list[Exception]) -> Iterator[None]:
    advice = f"rfdistill {command} --help lists the settings."
    try:
        yield
    except MissingConfigException as error:
        options = f": use one of {', '.join(error.options)}." if error.options else f". {advice}"
        raise UserError(f"There is no config {error.missing_cfg_file}{options}") from error
    except OverrideParseException as error:
        raise UserError(f"Cannot read {error.override!r}: write key=value, and quote text as key=\"'a b'\".") from error
    except (HydraException, OmegaConfBaseException) as error:
        if re.search(r"Could not override '[\w/]+@experiment\.", str(error)):
            raise UserError(MISSING_PACKAGE_HEADER) from error
        if unknown := re.match(r"Could not override '(.+?)'\.\s+To append", str(error)):
            raise UserError(f"{unknown[1]} is no setting of {command}: check its spelling; {advice}") from error
        if str(error).startswith("Ambiguous value"):
            raise UserError(
                f"{summarize_error(error)}: add -m to sweep over the values, or write a list as [a,b]."
            ) from error
        cause = f" ({summarize_error(error.__cause__)})" if error.__cause__ else ""
        raise UserError(f"{summarize_error(error)}{cause}: {advice}") from error
    except (YAMLError, UnicodeDecodeError) as error:
        raise UserError(f"A config file is not YAML in UTF-8 ({error}): correct it, or save it as UTF-8.") from error
    except Exception as error:
        if isinstance(error, UserError | OSError) or error in failures:
            raise
        if type(error).__module__.startswith("submitit") or "srun" in str(error):
            raise UserError(
                f"Slurm did not run every job ({summarize_error(error)}): check the hydra.launcher settings, and the logs in "
                "the .submitit folder of out. The same command continues what is unfinished."
            ) from error
        # No job has raised it, so it is from composing the config, where Hydra and OmegaConf raise many kinds.
        raise UserError(
            f"The config cannot be composed ({type(error).__name__}: {summarize_error(error)}): {advice}"
        ) from error
