# The paper names the four targets; the rest is our choice.
name: time_dependent
lam_min: 0.001
lam_max: 10.0
lam_count: 9
lam: 2.0
targets: [mixture, checkerboard, moons, spiral]
features: 128 # how many random features
bandwidth: 1.5
samples: 2000 # training points
held_out: 40000 # validation points, and as many test points
bins: 10 # time intervals, each with a mixing coefficient ξ
generated: 800 # samples on which the generation errors are measured
nfe: 16 # Euler steps
