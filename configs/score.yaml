# rfdistill score: score images from any model against the real images of `data`.
defaults:
  - base
  - optional last@eval: ${eval}
  - _self_

scale: 1.0

samples: ??? # the images to score: a folder, an archive or a file of arrays
bits: null # as data.bits, for the samples
range: null # as data.range, for the samples
calls: null # the network calls that a sample took; only shown in the table
