"""Composes the shipped Hydra configs into settings, without running a command."""

from hydra import compose, initialize_config_dir

from rfdistill.config.convert import CONFIGS, resolve_config, to_settings
from rfdistill.config.naming import name_run_folder
from rfdistill.config.resolvers import register_resolvers
from rfdistill.settings.experiment import ExperimentSettings


def compose_settings(command, *arguments):
    """Compose the config of `command` with these overrides, as the command line would, and return its settings."""
    register_resolvers(lambda config: name_run_folder(command, config), usage="")
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return to_settings(ExperimentSettings, resolve_config(compose(command, list(arguments))))
