nfe: [16] # steps; a row's network_calls is the true cost
sampler: euler # heun, midpoint, multistep or dopri5, or a list of them
shift: null # above 1, steps crowd towards the noise; unset, that of the model's scheduler, else 1
guidance: 1.0 # classifier-free; 1 is none
samples: 2000
features: null # inception, classifier, dinov2, timm/<name>; unset, classifier if there are labels
methods: null # of run; unset, all. teacher, sd and rescaled are always scored
against: test # or train: the reference images
reference: null # how many of them; unset, all
batch_size: 100
kid_subsets: 10
classifier_steps: 1000
inception_weights: null # a local copy of torch-fidelity's weights file
