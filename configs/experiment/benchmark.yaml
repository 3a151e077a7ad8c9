# @package _global_
# The field's benchmark: its eight scenes, at its twelve levels, by the published protocol. With FILEs, it compares the
# methods on those. Add a method of your own with --config-dir FOLDER +method=NAME.
scene: benchmark
protocol: lindell
save: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      level: 10:2,5:2,2:2,10:10,5:10,2:10,10:50,5:50,2:50,3:100,2:100,1:100
      method: unmixing,soft,learned
