"""The commands, one in each module. A module's `main` holds or calls its steps, from top to bottom."""
