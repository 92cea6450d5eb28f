"""Readers and writers of networks: torch checkpoints, diffusers folders, modules in memory and autoencoders."""
