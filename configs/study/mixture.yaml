# The paper gives four components and λ = 7.5; the rest is our choice.
name: mixture
lam_min: 0.001
lam_max: 30.0
lam_count: 19
lam: 7.5
offset: 2.0 # the means are (±offset, ±offset)
width: 0.35 # each component's standard deviation
samples: 500 # training points
test_samples: 50000
generated: 5000 # samples on which the generation errors are measured
nfe: [2, 4, 8, 16, 32] # numbers of Euler steps
