defaults:
  - base
  - optional last@eval: ${eval}
  - _self_

scale: 1.0

samples: ??? # a folder, an archive or a file of arrays
bits: null # of the samples, as data.bits
range: null # of the samples, as data.range
calls: null # the network calls that an image took, for the table
