defaults:
  - unmix_base
  - method: unmixing
  - _self_
