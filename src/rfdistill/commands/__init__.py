"""One file a command: its recipe, from top to bottom."""
