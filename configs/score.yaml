# rfdistill score: score images from any model against the real images of `data`.
# data.root may instead name a .npz file with the mean and covariance of their features, `mu` and `sigma`.
defaults:
  - base
  - optional last@eval: ${eval}
  - _self_

scale: 1.0

samples: ??? # the images to score: a folder, an archive or a file of arrays
bits: null # as data.bits, for the samples
range: null # the samples' values of [black,white], beyond which they are clipped; unset, the evident range
calls: null # the network calls that a sample took; only shown in the table
