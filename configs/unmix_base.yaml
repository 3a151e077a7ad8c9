# The keys, their types and their defaults come from the Python signatures, as the config `unmix_schema`.
defaults:
  - unmix_schema
  - _self_
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

# A command makes its own folder, once it knows that it can be written, and records its config there.
hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: .
  sweep:
    dir: ${output}
    subdir: .
