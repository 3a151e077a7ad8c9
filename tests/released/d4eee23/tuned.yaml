# Use with: --config-dir THIS_FOLDER --config-name tuned
defaults:
- command
- _self_
- override method: soft
method:
  _target_: unmix_torch.Soft
  beta_alpha: 0.4015
  beta_z: 4.234
  roughness: 0.33
  jump: 0.03
  candidates: null
  surfaces: 1
  reflectivity_penalty: tv
  depth_penalty: tv
  estimate: mean
