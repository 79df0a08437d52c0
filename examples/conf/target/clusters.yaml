# For your own numbers: target.data=file.csv target.columns.y=column
defaults:
  - pyro
  - _self_

source: examples/clusters.py:model
data: examples/lengths.csv
columns:
  y: length
args:
  count: 2
