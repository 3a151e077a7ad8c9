# A rig's calibration, format version 1. Keep its files together.
# Use with: --config-dir THIS_FOLDER --config-name rig
defaults:
- command
- _self_
instrument:
  bin_width: 50ps
  time_offset: ${rig:1,rig.npz:time_offset}
  gain: ${rig:1,rig.npz:gain}
  dark_rate: ${rig:1,rig.npz:dark_rate}
  mask: ${rig:1,rig.npz:mask}
  pulse_shape: ${rig:1,pulse.csv}
