# Four separated Gaussians. The start is the paper's narrow one, inside a single mode.
defaults:
  - /schema/four_modes@_here_
  - _self_

start_mean: 5.0
start_variance: 5.0
