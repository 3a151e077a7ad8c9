defaults:
  - unmix_base
  - method: learned
  - _self_
