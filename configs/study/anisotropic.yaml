# The paper gives the eigenvalues and the degrees; the rest is our choice.
name: anisotropic
lam_min: 0.003
lam_max: 30.0
lam_count: 21
lam: 5.0
dimension: 10
samples: 600 # training points
smallest_variance: 0.15
largest_variance: 6.0
degree: 5 # of the features' Legendre polynomials in time
nfe: 16 # Euler steps
