# A second number of steps, for the report's curve of FD over NFE.
defaults:
  - default

nfe: [4, 16]
