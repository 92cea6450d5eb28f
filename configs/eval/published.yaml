# The protocol of published FIDs. Its values are in last/published.yaml, since they win over an experiment's.
defaults:
  - default
