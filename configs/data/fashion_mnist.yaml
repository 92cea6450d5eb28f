name: fashion_mnist
root: ${oc.env:RFDISTILL_DATA,data} # torchvision downloads it here
