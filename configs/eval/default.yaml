# How samples are generated and scored. The main score is the Fréchet distance (FD) between the features of samples
# and of real reference images; lower is better. In Inception's features it is the FID.
# NFE is the number of function evaluations. The key `nfe` counts sampler steps, which is the same only for a sampler
# with one network call a step: heun and midpoint take two, and guidance doubles the calls.
nfe: [16] # numbers of sampler steps; a row's network_calls is the true cost. improve also takes auto
sampler: euler # heun, midpoint, multistep, multistep_euler or dopri5, or a list of them
shift: null # above 1, steps crowd towards the noise; unset, that of the model's scheduler, else 1
start: 0.0 # the time to which a closed-form Gaussian flow carries the noise, at no network call; 0 is none
guidance: 1.0 # the scale of classifier-free guidance; 1 is none
samples: 2000 # images to generate for each score
# Feature extractors: inception, classifier, dinov2, timm/<name>, or your function, file.py:name. For samples that are no
# images: values, sliced, or your function.
features: null # unset, classifier if there are labels
metric: null # your own score, as file.py:name of a function (sample, seed) → a number for each trial; higher is better
metric_margin: null # the loss in it that improve may call as good; unset, 5% of its mean, or 0.2 deviations if less
methods: null # which of run's methods to score; unset, all. teacher, sd (the mixture) and rescaled always are
against: test # or train: the split that the reference images come from
reference: null # how many reference images; unset, all
batch_size: 100
kid_subsets: 10 # random subsets that the kernel distance (KID) is averaged over
classifier_steps: 1000 # training steps of the small network behind the classifier features
inception_weights: null # a local copy of torch-fidelity's weights file
