# Hydra's settings for every command. It only composes and launches: rfdistill makes the run directory and the logs.
defaults:
  - override /hydra/job_logging: none

hydra:
  run:
    dir: .
  sweep:
    dir: ${oc.select:out,.}
    subdir: .
  output_subdir: null
  hydra_logging:
    root:
      level: WARNING
    loggers:
      hydra: {level: INFO}
      hydra_plugins: {level: INFO}
  job:
    chdir: false
  help:
    template: |-
      ${usage:}

      Choose from a group with group=option:
      $APP_CONFIG_GROUPS
      Override any setting with key=value. -m sweeps over a,b,c.

      $CONFIG
