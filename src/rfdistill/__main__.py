"""The entry point of `python -m rfdistill`, which is the same as the `rfdistill` command."""

from rfdistill.cli.main import main

if __name__ == "__main__":
    main()
