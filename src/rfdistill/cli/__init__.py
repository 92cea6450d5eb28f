"""The `rfdistill` command line: it reads the arguments, has Hydra compose the config, and calls a command."""
