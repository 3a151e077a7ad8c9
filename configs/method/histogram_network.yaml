# A network on dense histograms. Give it as method.module={_target_:module.Class}, with its folder in --config-dir.
_target_: unmix_torch.HistogramNetwork
module: ???
bins: null
tile: null
margin: 8
