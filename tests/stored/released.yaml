# The names that c36b264 released. Later releases add to this list, and never take from it.
shared keys: cache data.channels data.flips data.image_size data.max_pixels data.name data.root data.split_seed data.validation
  eval.batch_size eval.classifier_steps eval.features eval.inception_weights eval.kid_subsets eval.methods eval.nfe eval.reference
  eval.samples logger.entity logger.group logger.log_model logger.name logger.offline logger.project logger.timeout mixing.bins
  mixing.checks mixing.grid mixing.points name network.add_attention network.block_out_channels network.down_block_types
  network.dropout network.layers_per_block network.mid_block_type network.norm_num_groups network.up_block_types out scale
  seed student.decay student.ema student.init student.interpolants student.lr student.scale student.steps student.warmup
  teacher.check teacher.conditional teacher.convention teacher.decay teacher.ema teacher.extra_classes teacher.lr teacher.path
  teacher.steps teacher.time_scale teacher.warmup trainer.accelerator trainer.batch_size trainer.checkpoint_seconds trainer.clip
  trainer.compile trainer.devices trainer.log_every trainer.nodes trainer.precision
commands:
  run: ''
  train: ''
  improve: improve.batch_size improve.confirm_samples improve.control improve.directions improve.early improve.features
    improve.fold.decay improve.fold.ema improve.fold.lr improve.fold.steps improve.fold.warmup improve.own_samples improve.search_samples
    improve.search_trials improve.self_sample.decay improve.self_sample.ema improve.self_sample.lr improve.self_sample.steps
    improve.self_sample.warmup improve.short.decay improve.short.ema improve.short.lr improve.short.steps improve.short.warmup
  probe: probe.images probe.lam probe.lams probe.xi
  evaluate: cache data.root eval.batch_size eval.features eval.inception_weights eval.nfe eval.samples logger.entity logger.group
    logger.log_model logger.name logger.offline logger.project logger.timeout run trainer.accelerator trainer.devices
    trainer.nodes
  sample: accelerator batch_size labels model n nfe out precision seed
  report: out runs
  linear: logger.entity logger.group logger.log_model logger.name logger.offline logger.project logger.timeout out seed
    seeds study.dimension study.lam study.lam_count study.lam_max study.lam_min study.name study.nfe study.samples study.variance
  dashboard: entity project
groups: data/cifar10 data/digits data/fashion_mnist data/folder eval/curve eval/default experiment/cifar10 experiment/cifar10_cpu
  experiment/digits experiment/fashion_mnist experiment/fashion_mnist_cpu hydra/launcher/slurm improve/default improve/large
  logger/csv logger/wandb network/large network/medium network/small network/tiny study/anisotropic study/gaussian study/mixture
  study/phase study/time_dependent trainer/default
fields:
  all: command exported floors.fd floors.features floors.features_digest floors.images floors.is_fid floors.kid floors.precision
    floors.recall floors.reference floors.samples format_version headline.features headline.nfe headline.samples protocol.data.classes
    protocol.data.digest protocol.data.name protocol.data.notes protocol.data.shape protocol.data.split_rule protocol.data.splits.test
    protocol.data.splits.train protocol.data.splits.validation protocol.ema protocol.hardware.device protocol.hardware.ranks
    protocol.precision.networks protocol.precision.risk protocol.reference.digest protocol.reference.images protocol.reference.split
    protocol.sampler protocol.seeds.run protocol.seeds.split protocol.selection protocol.settings protocol.teacher.conditional
    protocol.teacher.convention protocol.teacher.origin protocol.teacher.parameters protocol.teacher.time_scale protocol.uncertainty
    protocol.versions.diffusers protocol.versions.lightning protocol.versions.python protocol.versions.rfdistill protocol.versions.timm
    protocol.versions.torch protocol.versions.torch-fidelity protocol.versions.torchvision rows.accuracy rows.confidence
    rows.dtype rows.fd rows.fd_change rows.fd_change_stderr rows.fd_floor rows.fd_stderr rows.features rows.features_digest
    rows.is_fid rows.kid rows.method rows.network_calls rows.nfe rows.precision rows.recall rows.reference rows.risk rows.samples
    rows.scale rows.xi warnings
  run: mixing.A mixing.C mixing.D mixing.R mixing.R_pd mixing.R_sd mixing.by_time.R mixing.by_time.R_pd mixing.by_time.R_sd
    mixing.by_time.t mixing.by_time.xi mixing.curve.risk mixing.curve.xi mixing.grid mixing.has_direction mixing.images
    mixing.xi mixing.xi_by_time mixing.xi_stderr rescale
  probe: probe.features probe.lam probe.original_risk probe.path.lam probe.path.method probe.path.risk probe.path.validation_risk
    probe.path.xi probe.risk_change probe.risk_change_stderr probe.xi probe.xi_from
  improve: improve.accepted improve.candidate improve.confirmation.accepted improve.confirmation.fd improve.confirmation.fd_change_stderr
    improve.confirmation.teacher_fd improve.costs.passes improve.costs.seconds improve.costs.stage improve.features improve.trials.fd
    improve.trials.search improve.trials.xi improve.xi
python:
  rfdistill:FlowModel: field shape classes nfe device
  rfdistill:FlowModel.labels: self n cycle
  rfdistill:FlowModel.sample: self n nfe labels seed batch_size
  rfdistill:FlowModel.stream: self n nfe labels seed batch_size
  rfdistill:load_model: path device precision
  rfdistill.linear:RidgePath: rows s basis b outside
  rfdistill.linear:RidgePath.coefficients: self lam
  rfdistill.linear:RidgePath.from_data: features targets
  rfdistill.linear:RidgePath.from_statistics: statistics
  rfdistill.linear:RidgePath.gcv: self lam
  rfdistill.linear:SelfDistilledRidge: lam xi
  rfdistill.linear:SelfDistilledRidge.fit: self X y X_val y_val
  rfdistill.linear:SelfDistilledRidge.fit_statistics: self training validation
  rfdistill.linear:SelfDistilledRidge.predict: self X
  rfdistill.linear:Statistics: rows gram cross energy
  rfdistill.linear:Statistics.of: features targets
  rfdistill.linear:Statistics.quadratic: self teacher direction
  rfdistill.linear:Statistics.risk: self coefficients
  rfdistill.linear.features:LinearField: features coefficients
  rfdistill.linear.features:exact_gaussian: target
  rfdistill.linear.features:legendre: degree
  rfdistill.linear.features:mixture_oracle: target
  rfdistill.linear.features:random_features: dimension count bandwidth key
  rfdistill.linear.gaussian:population: target features times
  rfdistill.linear.gaussian:excess_risk: target field times
  rfdistill.linear.gaussian:grid: steps
  rfdistill.linear.gaussian:gridwise: target features teacher direction steps
  rfdistill.linear.gaussian:terminal_covariance: target field steps
  rfdistill.linear.gaussian:w2_squared: target covariance
  rfdistill.linear.gaussian:kl: target covariance
  rfdistill.linear.gaussian:lipschitz: target fields
  rfdistill.linear.gaussian:straightness: target steps
  rfdistill.linear.gaussian:continuous_constant: L
  rfdistill.linear.gaussian:euler_constant: L
  rfdistill.linear.gaussian:continuous_bound: target field L
  rfdistill.linear.gaussian:euler_bound: target field L steps
  rfdistill.linear.gaussian:bound_gain: constant risk dimension
  rfdistill.linear.distances:sliced_w2_squared: a b
  rfdistill.linear.distances:mmd_squared: a b bandwidth
  rfdistill.linear.distances:mode_mass_error: points means
  rfdistill.linear.distances:covariance_error: a b
