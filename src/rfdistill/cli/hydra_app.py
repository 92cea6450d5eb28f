"""Handing a command to Hydra, and Hydra's errors back as ours."""

import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from rfdistill.cli import overrides
from rfdistill.cli.convert import HEADER_UNSEEN, NETWORK_CLASS
from rfdistill.errors import UserError, brief
from rfdistill.runtime import console

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package in a wheel; at the top of the checkout in an editable install.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"


def register_resolvers(command: str, description: str, arguments: Sequence[str]) -> None:
    out = overrides.default_out(command, arguments)
    OmegaConf.register_new_resolver("default_out", lambda: out, replace=True)
    OmegaConf.register_new_resolver("usage", lambda: f"rfdistill {command}: {description}", replace=True)


def run_command(command: str, description: str, arguments: Sequence[str]) -> None:
    if command == "sample":  # Hydra would take `network` for the config group of that name
        arguments = [re.sub("^network=", f"++{NETWORK_CLASS}=", argument) for argument in arguments]
    arguments = overrides.quote_paths(arguments)
    register_resolvers(command, description, arguments)
    with _readable_errors(command), _as_if_called_with(arguments):
        swept = overrides.swept_keys(arguments)
        failures: list[Exception] = []

        def job(config: DictConfig) -> None:
            from rfdistill.cli.commands import execute

            console.configure()  # a Slurm job starts here
            name = overrides.job_name(HydraConfig.get().overrides.task, swept)
            try:
                execute(command, config, name)
            except Exception as error:
                if HydraConfig.get().mode == RunMode.RUN:
                    failures.append(error)  # raised below, without Hydra's own line about it
                    return
                if swept:  # Hydra goes on, and raises only the first failure, at the end
                    log.warning("The job %s failed: %s", name, error)
                raise

        hydra.main(str(CONFIGS), command, version_base="1.3")(job)()
        if failures:
            raise failures[0]


@contextmanager
def _as_if_called_with(arguments: Sequence[str]) -> Iterator[None]:
    argv, sys.argv = sys.argv, ["rfdistill", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, and are not printed with a traceback
    try:
        yield
    finally:
        sys.argv = argv


@contextmanager
def _readable_errors(command: str) -> Iterator[None]:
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
            raise UserError(HEADER_UNSEEN) from error
        if unknown := re.match(r"Could not override '(.+?)'\.\s+To append", str(error)):
            raise UserError(f"{unknown[1]} is no setting of {command}: check its spelling; {advice}") from error
        if str(error).startswith("Ambiguous value"):
            raise UserError(f"{brief(error)}: add -m to sweep over the values, or write a list as [a,b].") from error
        cause = f" ({brief(error.__cause__)})" if error.__cause__ else ""
        raise UserError(f"{brief(error)}{cause}: {advice}") from error
    except (YAMLError, UnicodeDecodeError) as error:
        raise UserError(f"A config file is not YAML in UTF-8 ({error}): correct it, or save it as UTF-8.") from error
    except RuntimeError as error:
        if not type(error).__module__.startswith("submitit") and "srun" not in str(error):
            raise
        raise UserError(
            f"Slurm did not run every job ({brief(error)}): check the hydra.launcher settings, and the logs in "
            "the .submitit folder of out. The same command continues what is unfinished."
        ) from error
