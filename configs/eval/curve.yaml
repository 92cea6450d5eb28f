# A second number of steps, for the report's curve of Fréchet distance (FD) against sampling cost.
defaults:
  - default

nfe: [4, 16]
