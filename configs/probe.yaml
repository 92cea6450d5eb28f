# rfdistill probe: refit a network's last layer by self-distilled ridge regression.
defaults:
  - base
  - optional last@eval: ${eval}
  - _self_

scale: 1.0

probe:
  images: 5000 # training images to fit on; a smaller set is passed over several times, with new noise
  lams: [1.0e-6, 1.0e-5, 1.0e-4, 1.0e-3, 1.0e-2, 0.1, 1.0, 10.0] # the ridge penalties λ to try
  lam: null # the penalty to export; unset, that of least validation risk (mean squared velocity error)
  xi: validation # choose the mixing coefficient ξ on validation data, or by gcv (generalised cross-validation)
