name: cifar10
root: ${oc.env:RFDISTILL_DATA,data} # torchvision downloads it here
