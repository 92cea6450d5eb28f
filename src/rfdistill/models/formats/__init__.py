"""Reading and writing networks: torch checkpoints, diffusers folders and autoencoders."""
