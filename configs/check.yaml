defaults:
  - unmix_base
  - _self_
