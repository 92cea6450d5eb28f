# The paper names the four targets; the rest is our choice.
name: time_dependent
lam_min: 0.001
lam_max: 10.0
lam_count: 9
lam: 2.0
targets: [mixture, checkerboard, moons, spiral]
features: 128
bandwidth: 1.5
samples: 2000
held_out: 40000 # validation points, and as many test points
bins: 10
generated: 800
nfe: 16
