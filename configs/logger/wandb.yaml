name: wandb
project: ${oc.env:WANDB_PROJECT,rfdistill}
entity: null # the W&B user or team
group: null # unset, a sweep's jobs are grouped under the name of out
offline: false # without an API key it is offline anyway
log_model: false # also upload the exported model
real_images: false # also upload your own examples and conditions, in the picture of the samples
timeout: 30 # seconds to wait for the service before going offline
