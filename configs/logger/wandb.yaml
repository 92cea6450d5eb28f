name: wandb
project: ${oc.env:WANDB_PROJECT,rfdistill}
entity: null
group: null # unset, a sweep's jobs are grouped under the name of out
offline: false # with no key it is offline anyway
log_model: false
timeout: 30 # seconds to wait for the service before going offline
