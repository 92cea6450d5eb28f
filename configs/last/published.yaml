# What eval=published sets, after every other preset.
samples: 50000
against: train
features: [inception]
kid_subsets: 100
batch_size: 500
