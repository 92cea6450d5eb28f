defaults:
  - base
  - optional last@eval: ${eval}
  - _self_

scale: 1.0

probe:
  images: 5000 # a smaller training set is passed over several times, with new noise
  lams: [1.0e-6, 1.0e-5, 1.0e-4, 1.0e-3, 1.0e-2, 0.1, 1.0, 10.0]
  lam: null # the penalty to export; unset, the best of lams on validation data
  xi: validation # or gcv
