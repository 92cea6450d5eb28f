"""Running a command as a Hydra application, with Hydra's errors turned into one-line `UserError`s."""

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

from rfdistill.cli import overrides, spelling
from rfdistill.compat.upgrade import find_earlier_folder
from rfdistill.config import limits
from rfdistill.config.convert import CONFIGS, MISSING_PACKAGE_HEADER, as_user_errors
from rfdistill.config.naming import name_run_folder
from rfdistill.config.resolvers import register_resolvers
from rfdistill.errors import UserError, require, summarize_error
from rfdistill.runtime import console

log = logging.getLogger(__name__)


def run_command(command: str, description: str, arguments: Sequence[str]) -> None:
    """Have Hydra compose the config of `command` from the command line's `arguments`, and run its job or sweep.

    `description` heads the command's `--help`.
    """
    flags, typed = spelling.split_flags(arguments)
    is_sweep = bool({"-m", "--multirun"} & set(flags)) or "hydra.mode=MULTIRUN" in typed
    for override in typed:
        limits.check_override(override)
    normalized = [spelling.normalize_override(command, override, is_sweep) for override in typed]
    typed_keys = [overrides.get_override_key(override) for override in normalized]
    failures: list[Exception] = []
    with (
        _translate_hydra_errors(command, failures),
        _patch_argv([*normalized, *flags]),
        limits.checking_presets(CONFIGS) as preset_keys,
    ):
        swept_keys = overrides.find_swept_keys(normalized)
        register_resolvers(
            lambda config: find_earlier_folder(command, normalized) or name_run_folder(command, config, swept_keys),
            usage=f"rfdistill {command}: {description}",
        )

        def run_job(config: DictConfig) -> None:
            """Execute the command for one config that Hydra has composed, and add any error to `failures`."""
            from rfdistill.cli.dispatch import execute_command

            console.configure_console()  # a Slurm job starts here
            hydra_config = HydraConfig.get()
            job_overrides: Any = OmegaConf.to_container(hydra_config.overrides.task)  # with their ${…} left as text
            name = overrides.make_job_name(job_overrides, swept_keys)
            try:
                with as_user_errors():
                    name = _apply_hydra_dirs(config, hydra_config, typed_keys, name)
                execute_command(command, config, typed_keys, preset_keys, name)
            except Exception as error:
                failures.append(error)
                if hydra_config.mode == RunMode.RUN:
                    return  # raised below, without Hydra's own line about it
                if swept_keys:  # Hydra goes on, and raises only the first failure, at the end
                    log.warning("The job %s failed: %s", name, error)
                raise

        hydra.main(str(CONFIGS), command, version_base="1.3")(run_job)()
        if failures:
            raise failures[0]


def _apply_hydra_dirs(config: DictConfig, hydra_config: Any, typed_keys: Sequence[str], job_name: str) -> str:
    """Copy a user's `hydra.run.dir` or `hydra.sweep.dir` to `config.out`, and return the job's folder within it.

    That folder is `hydra.sweep.subdir` if it is set, else `job_name`. Raise `UserError` for Hydra settings that
    would have no effect, or that conflict with ours.
    """
    is_sweep = hydra_config.mode == RunMode.MULTIRUN
    require(not hydra_config.job.chdir, "hydra.job.chdir would move every relative path: leave it unset, and set out.")
    require(
        is_sweep or hydra_config.launcher._target_.endswith("BasicLauncher"),
        "hydra/launcher has no effect without -m, and this would train right here: add -m to submit the job.",
    )
    for key in typed_keys:
        if is_sweep:
            require(not key.startswith("hydra.run."), f"{key} has no effect with -m: use hydra.sweep.dir.")
        else:
            require(not key.startswith("hydra.sweep."), f"{key} has no effect without -m: add it.")
    dirs, dir_key = (hydra_config.sweep, "hydra.sweep.dir") if is_sweep else (hydra_config.run, "hydra.run.dir")
    unresolved: Any = OmegaConf.to_container(dirs)  # as it is written, to tell what the user set from our default
    if unresolved["dir"] not in (".", "${oc.select:out,.}"):
        folder = str(dirs.dir)
        require("out" in config, f"{dir_key} has no effect, since this command makes no folder: leave it out.")
        if "out" in typed_keys:
            require(
                Path(str(config.out)) == Path(folder),
                f"out={config.out} and {dir_key}={folder} name two places: give one.",
            )
        config.out = folder
    return str(dirs.subdir) if is_sweep and unresolved["subdir"] != "." else job_name


@contextmanager
def _patch_argv(arguments: Sequence[str]) -> Iterator[None]:
    """Put `arguments` in `sys.argv`, where Hydra reads them, for the duration of the block."""
    argv, sys.argv = sys.argv, ["rfdistill", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, and are not printed with a traceback
    try:
        yield
    finally:
        sys.argv = argv


@contextmanager
def _translate_hydra_errors(command: str, job_failures: list[Exception]) -> Iterator[None]:
    """Raise what Hydra, OmegaConf or submitit raise in the block as a `UserError` that says how to mend it.

    Any other error that is among `job_failures` came from the command itself, and passes through.
    """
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
        if isinstance(error, UserError | OSError) or error in job_failures:
            raise
        if type(error).__module__.startswith("submitit") or "srun" in str(error):
            raise UserError(
                f"Slurm did not run every job ({summarize_error(error)}): check the hydra.launcher settings, "
                "and the logs in the .submitit folder of out. The same command continues what is unfinished."
            ) from error
        # No job has raised it, so it is from composing the config, where Hydra and OmegaConf raise many kinds.
        raise UserError(
            f"The config cannot be composed ({type(error).__name__}: {summarize_error(error)}): {advice}"
        ) from error
