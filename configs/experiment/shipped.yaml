# @package _global_
# The whole recipe for the U-Net of method=learned, from nothing. Add resume=true to go on after an interruption.
tiles: 16000
validation_tiles: 480
hard_share: 0.25
epochs: 24
learning_rate: 2.5e-3
average_epochs: 4
fit_depth_std: true
