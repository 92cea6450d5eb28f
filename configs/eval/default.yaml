nfe: [16]
samples: 2000
features: null # inception, classifier, dinov2, timm/<name>; unset, classifier if there are labels
methods: null # of run; unset, all. teacher, sd and rescaled are always scored
reference: null # test images to score against; unset, all
batch_size: 100
kid_subsets: 10
classifier_steps: 1000
inception_weights: null # a local copy of torch-fidelity's weights file
