# Every name released up to 6885456. Later releases add to this list, and never take from it.
# In `python`, name= is a keyword-only argument and **name takes any keyword.
shared keys: cache callbacks data.bits data.channels data.classes data.flips data.image_size data.label_column data.labels
  data.max_bytes data.max_pixels data.name data.range data.root data.split_seed data.validation eval.against eval.batch_size
  eval.classifier_steps eval.features eval.guidance eval.inception_weights eval.kid_subsets eval.methods eval.nfe eval.reference
  eval.sampler eval.samples eval.shift logger.entity logger.group logger.log_model logger.name logger.offline logger.project
  logger.timeout mixing.bins mixing.checks mixing.grid mixing.points name network.add_attention network.block_out_channels
  network.down_block_types network.dropout network.layers_per_block network.mid_block_type network.norm_num_groups network.up_block_types
  out scale seed student.decay student.ema student.init student.interpolants student.lr student.optimizer student.scale
  student.steps student.warmup teacher.args teacher.call teacher.check teacher.conditional teacher.convention teacher.decay
  teacher.ema teacher.extra_classes teacher.label_dropout teacher.latent_scale teacher.lr teacher.min_gap teacher.network
  teacher.null_class teacher.optimizer teacher.path teacher.pixels teacher.prediction teacher.steps teacher.time_scale
  teacher.vae teacher.warmup teacher.weights teacher.zero_init trainer.accelerator trainer.accumulate trainer.batch_size
  trainer.checkpoint_seconds trainer.clip trainer.compile trainer.devices trainer.log_every trainer.nodes trainer.precision
  trainer.profiler trainer.timeout_seconds
commands:
  run: ''
  train: ''
  improve: improve.batch_size improve.budget improve.confirm_samples improve.control improve.corrections improve.curve
    improve.directions improve.early improve.features improve.fold.decay improve.fold.ema improve.fold.lr improve.fold.steps
    improve.fold.warmup improve.own_samples improve.search_samples improve.search_trials improve.self_sample.decay improve.self_sample.ema
    improve.self_sample.lr improve.self_sample.steps improve.self_sample.warmup improve.short.decay improve.short.ema
    improve.short.lr improve.short.steps improve.short.warmup
  probe: probe.images probe.lam probe.lams probe.xi
  evaluate: cache data.labels data.root eval.against eval.batch_size eval.features eval.guidance eval.inception_weights
    eval.kid_subsets eval.nfe eval.reference eval.sampler eval.samples eval.shift logger.entity logger.group logger.log_model
    logger.name logger.offline logger.project logger.timeout run teacher.network trainer.accelerator trainer.devices
    trainer.nodes
  sample: accelerator args batch_size format grid guidance labels model n network nfe out precision sampler seed shift
  report: out runs
  linear: logger.entity logger.group logger.log_model logger.name logger.offline logger.project logger.timeout out seed
    seeds study.dimension study.lam study.lam_count study.lam_max study.lam_min study.name study.nfe study.samples study.variance
  dashboard: entity project
  score: bits calls range samples
groups: data/cifar10 data/digits data/fashion_mnist data/folder eval/curve eval/default eval/published experiment/cifar10
  experiment/cifar10_cpu experiment/digits experiment/fashion_mnist experiment/fashion_mnist_cpu family/diffusers_dit
  family/flow_matching family/gnobitab_cifar10 family/jit family/rectified_flow family/rectified_flow_pytorch family/repa
  family/sit family/torchcfm_cifar10 hydra/launcher/slurm improve/default improve/large last/published logger/csv logger/none
  logger/wandb network/large network/medium network/small network/tiny study/anisotropic study/gaussian study/mixture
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
    rows.is_fid rows.kid rows.method rows.network_calls rows.nfe rows.precision rows.recall rows.reference rows.risk
    rows.samples rows.scale rows.xi warnings
  run: mixing.A mixing.C mixing.D mixing.R mixing.R_pd mixing.R_sd mixing.by_time.R mixing.by_time.R_pd mixing.by_time.R_sd
    mixing.by_time.t mixing.by_time.xi mixing.curve.risk mixing.curve.xi mixing.grid mixing.has_direction mixing.images
    mixing.xi mixing.xi_by_time mixing.xi_stderr rescale
  probe: probe.features probe.lam probe.original_risk probe.path.lam probe.path.method probe.path.risk probe.path.validation_risk
    probe.path.xi probe.risk_change probe.risk_change_stderr probe.xi probe.xi_from
  improve: improve.accepted improve.candidate improve.confirmation.accepted improve.confirmation.fd improve.confirmation.fd_change_stderr
    improve.confirmation.teacher_fd improve.costs.passes improve.costs.seconds improve.costs.stage improve.features improve.trials.fd
    improve.trials.search improve.trials.xi improve.xi
python:
  rfdistill.lightning:FlowModule: network teacher scale lr xi= student_scale= steps= warmup= decay= ema= optimizer= seed=
    afresh=
  rfdistill.lightning:FlowModule.loss: self batch
  rfdistill.lightning:FlowModule.mixture: self xi exact
  rfdistill.lightning:XiSearch: bins draws seed
  rfdistill.linear.distances:covariance_error: a b
  rfdistill.linear.distances:mmd_squared: a b bandwidth
  rfdistill.linear.distances:mode_mass_error: points means
  rfdistill.linear.distances:sliced_w2_squared: a b
  rfdistill.linear.distributions:Gaussian: variances
  rfdistill.linear.distributions:GaussianMixture: means width
  rfdistill.linear.features:LinearField: features coefficients
  rfdistill.linear.features:exact_gaussian: target
  rfdistill.linear.features:legendre: degree
  rfdistill.linear.features:mixture_oracle: target
  rfdistill.linear.features:random_features: dimension count bandwidth key
  rfdistill.linear.gaussian:bound_gain: constant risk dimension
  rfdistill.linear.gaussian:continuous_bound: target field L
  rfdistill.linear.gaussian:continuous_constant: L
  rfdistill.linear.gaussian:euler_bound: target field L steps
  rfdistill.linear.gaussian:euler_constant: L
  rfdistill.linear.gaussian:excess_risk: target field times
  rfdistill.linear.gaussian:grid: steps
  rfdistill.linear.gaussian:gridwise: target features teacher direction steps
  rfdistill.linear.gaussian:kl: target covariance
  rfdistill.linear.gaussian:lipschitz: target fields
  rfdistill.linear.gaussian:population: target features times
  rfdistill.linear.gaussian:straightness: target steps
  rfdistill.linear.gaussian:terminal_covariance: target field steps
  rfdistill.linear.gaussian:w2_squared: target covariance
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
  rfdistill:FlowModel: field shape classes nfe device sampler shift guidance tuned has_null space point_shape
  rfdistill:FlowModel.labels: self n cycle
  rfdistill:FlowModel.sample: self n nfe labels seed batch_size sampler shift guidance
  rfdistill:FlowModel.sampled_with: self nfe sampler shift guidance
  rfdistill:FlowModel.stream: self n nfe labels seed batch_size start
  rfdistill:Improvement: network accepted rows sampling verdict
  rfdistill:improve: network images labels nfe out **settings
  rfdistill:load_model: path device precision network args
studies:
  anisotropic: degree dimension lam lam_count lam_max lam_min largest_variance name nfe samples smallest_variance
  gaussian: dimension lam lam_count lam_max lam_min name nfe samples variance
  mixture: generated lam lam_count lam_max lam_min name nfe offset samples test_samples width
  phase: dimension lam lam_count lam_max lam_min name ratios variance
  time_dependent: bandwidth bins features generated held_out lam lam_count lam_max lam_min name nfe samples targets
records:
  run: command exported floors floors.against floors.fd floors.features floors.features_digest floors.images floors.is_fid
    floors.kid floors.precision floors.recall floors.reference floors.samples format_version headline headline.against
    headline.features headline.guidance headline.nfe headline.sampler headline.samples headline.shift improve improve.accepted
    improve.budget improve.candidate improve.confirmation improve.confirmation.accepted improve.confirmation.fd improve.confirmation.fd_change_stderr
    improve.confirmation.gain improve.confirmation.gain_stderr improve.confirmation.images improve.confirmation.images_needed
    improve.confirmation.judges improve.confirmation.judges.*.after improve.confirmation.judges.*.before improve.confirmation.judges.*.stderr
    improve.confirmation.teacher_fd improve.copying improve.copying.*.distance improve.copying.*.share improve.copying.*.share_stderr
    improve.corrections improve.costs improve.costs.passes improve.costs.seconds improve.costs.stage improve.curve improve.curve.fd
    improve.curve.features improve.curve.guidance improve.curve.method improve.curve.network_calls improve.curve.nfe
    improve.curve.recall improve.curve.sampler improve.curve.shift improve.curve.stderr improve.curve.vs_improved_stderr
    improve.features improve.judges improve.sampler_fixed improve.samplers improve.samplers.fd improve.samplers.nfe improve.samplers.sampler
    improve.samplers.shift improve.trials improve.trials.fd improve.trials.search improve.trials.xi improve.xi mixing
    mixing.A mixing.C mixing.D mixing.R mixing.R_pd mixing.R_sd mixing.by_time mixing.by_time.R mixing.by_time.R_pd mixing.by_time.R_sd
    mixing.by_time.t mixing.by_time.xi mixing.curve mixing.curve.risk mixing.curve.xi mixing.grid mixing.has_direction
    mixing.images mixing.xi mixing.xi_by_time mixing.xi_stderr probe probe.features probe.lam probe.original_risk probe.path
    probe.path.lam probe.path.method probe.path.risk probe.path.validation_risk probe.path.xi probe.risk_change probe.risk_change_stderr
    probe.xi probe.xi_from protocol protocol.cautions protocol.data protocol.data.classes protocol.data.depth protocol.data.digest
    protocol.data.name protocol.data.notes protocol.data.shape protocol.data.split_rule protocol.data.splits protocol.data.test_risk_from
    protocol.ema protocol.hardware protocol.metrics protocol.precision protocol.reference protocol.reference.digest protocol.reference.images
    protocol.reference.split protocol.sampler protocol.seeds protocol.selection protocol.settings protocol.teacher protocol.teacher.conditional
    protocol.teacher.convention protocol.teacher.latent_scale protocol.teacher.min_gap protocol.teacher.network protocol.teacher.null_class
    protocol.teacher.origin protocol.teacher.parameters protocol.teacher.pixels protocol.teacher.prediction protocol.teacher.time_scale
    protocol.uncertainty protocol.versions rescale rows rows.accuracy rows.against rows.confidence rows.dtype rows.fd
    rows.fd_change rows.fd_change_stderr rows.fd_change_total_stderr rows.fd_floor rows.fd_stderr rows.fd_total_stderr
    rows.fd_vs_best rows.fd_vs_best_stderr rows.features rows.features_digest rows.guidance rows.is_fid rows.kid rows.method
    rows.network_calls rows.nfe rows.precision rows.recall rows.reference rows.risk rows.sampler rows.samples rows.scale
    rows.shift rows.xi warnings
  score: command floors floors.against floors.fd floors.features floors.features_digest floors.images floors.is_fid floors.kid
    floors.precision floors.recall floors.reference floors.samples format_version protocol protocol.cautions protocol.data
    protocol.data.classes protocol.data.depth protocol.data.digest protocol.data.name protocol.data.notes protocol.data.shape
    protocol.data.split_rule protocol.data.splits protocol.data.test_risk_from protocol.hardware protocol.metrics protocol.precision
    protocol.reference protocol.reference.digest protocol.reference.images protocol.reference.split protocol.samples
    protocol.settings protocol.uncertainty protocol.versions rows rows.against rows.fd rows.fd_floor rows.fd_stderr rows.fd_total_stderr
    rows.features rows.features_digest rows.is_fid rows.kid rows.method rows.network_calls rows.precision rows.recall
    rows.reference rows.samples warnings
  linear: clouds command format_version protocol protocol.hardware protocol.precision protocol.seeds protocol.study protocol.versions
    rows
attributes:
  FlowModel: field shape classes nfe device sampler shift guidance tuned has_null space point_shape sampling
  Sampling: nfe sampler shift guidance times calls adaptive run
  FlowModule: field network scale student_scale xi step
  XiSearch: xi field mixing
  XiSearch.mixing: overall by_time xi_stderr change_stderr images xi_by_time record
  XiSearch.mixing.overall: R A D C xi gain has_direction at
  SelfDistilledRidge: xi_ coef_ teacher_coef_ pd_coef_ path_
