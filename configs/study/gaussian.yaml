# The paper gives N(0, 4I) and λ = 31.6, but no sizes.
name: gaussian
lam_min: 0.01
lam_max: 100.0
lam_count: 21
lam: 31.6
dimension: 80
samples: 120 # training points
variance: 4.0
nfe: 16 # Euler steps
