hydra:
  run:
    dir: .
  sweep:
    dir: ${output}
    subdir: .
  launcher:
    _target_: hydra._internal.core_plugins.basic_launcher.BasicLauncher
  sweeper:
    _target_: hydra._internal.core_plugins.basic_sweeper.BasicSweeper
    max_batch_size: null
    params: null
  help:
    app_name: ${hydra.job.name}
    header: '${hydra.help.app_name} is powered by Hydra.

      '
    footer: 'Powered by Hydra (https://hydra.cc)

      Use --hydra-help to view Hydra specific help

      '
    template: '${hydra.help.header}

      == Configuration groups ==

      Compose your configuration from those groups (group=option)


      $APP_CONFIG_GROUPS


      == Config ==

      Override anything in the config (foo.bar=value)


      $CONFIG


      ${hydra.help.footer}

      '
  hydra_help:
    template: 'Hydra (${hydra.runtime.version})

      See https://hydra.cc for more info.


      == Flags ==

      $FLAGS_HELP


      == Configuration groups ==

      Compose your configuration from those groups (For example, append hydra/job_logging=disabled
      to command line)


      $HYDRA_CONFIG_GROUPS


      Use ''--cfg hydra'' to Show the Hydra config.

      '
    hydra_help: ???
  hydra_logging:
    version: 1
    root: null
    disable_existing_loggers: false
  job_logging:
    version: 1
    root: null
    disable_existing_loggers: false
  env: {}
  mode: null
  searchpath: []
  callbacks: {}
  output_subdir: null
  overrides:
    hydra: []
    task:
    - method=soft
    - method.beta_z=1,4
    - output='sweep'
  job:
    name: reconstruct
    chdir: false
    override_dirname: method.beta_z=1,4,method=soft,output='sweep'
    id: ???
    num: ???
    config_name: reconstruct
    env_set: {}
    env_copy: []
    config:
      override_dirname:
        kv_sep: '='
        item_sep: ','
        exclude_keys: []
  runtime:
    version: 1.3.8
    version_base: '1.1'
    cwd: /tmp/tmp0ypyqiq6
    config_sources:
    - path: hydra.conf
      schema: pkg
      provider: hydra
    - path: unmix_torch.configs
      schema: pkg
      provider: main
    - path: ''
      schema: structured
      provider: schema
    output_dir: ???
    choices:
      method: soft
      hydra/env: default
      hydra/callbacks: null
      hydra/job_logging: none
      hydra/hydra_logging: none
      hydra/hydra_help: default
      hydra/help: default
      hydra/sweeper: basic
      hydra/launcher: basic
      hydra/output: default
  verbose: false
output: sweep
instrument:
  bin_width: null
  period: null
  gate: null
  pulse_sigma: null
  pulse_shape: null
  background: null
  mask: null
  pulses: null
  gain: null
  time_offset: null
  background_shape: null
  tick_widths: null
  detector: null
  dead_time: null
  dark_rate: null
seed: 0
crop: null
variable: null
channel: null
shape: null
time_axis: null
pad: null
axes: null
scan: null
reversed: false
dwell: null
frames: null
method:
  _target_: unmix_torch.Soft
  beta_alpha: 0.85
  beta_z: 2.0
  roughness: 0.33
  jump: 0.03
  candidates: null
  surfaces: 1
  reflectivity_penalty: tv
  depth_penalty: tv
  estimate: mean
device: auto
formats: []
field_of_view: null
max_depth_std: null
save: true
held_out: null
objective: null
frames_per_image: null
calibration_images: 8
