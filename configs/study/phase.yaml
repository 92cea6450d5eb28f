# The paper gives no sizes.
name: phase
lam_min: 0.01
lam_max: 1000.0
lam_count: 26
lam: 31.6
dimension: 40
ratios: [0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.5, 2.0, 4.0] # d/N: the dimension over the training points
variance: 4.0
