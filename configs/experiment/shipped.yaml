# @package _global_
# The whole recipe for the U-Net of method=learned, from nothing. Add resume=true to go on after an interruption.
tiles: 11000
validation_tiles: 480
hard_share: 0.2
batch_size: 16
epochs: 17
learning_rate: 2.5e-3
# The RMS error leads, as that is what the model is judged by. The votes' own loss speeds up the first steps.
loss_weights: {fine: 0.7, mean: 0, rms: 1.2, rms_floor: 0.7, signal: 0.5, votes: 0.3}
average_epochs: 1
fit_depth_std: true
