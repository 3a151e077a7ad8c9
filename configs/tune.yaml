defaults:
  - unmix_base
  - method: unmixing
  - _self_
prior: true
