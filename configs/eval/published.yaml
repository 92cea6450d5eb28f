# The protocol of published FIDs. Its values are in last/published.yaml, so that they override an experiment's.
defaults:
  - default
