# lengths.csv is simulated: 60 rows, of which 35% are N(3, 0.7²) and the rest N(7, 1).
defaults:
  - pyro
  - _self_

source: examples/mixture.py:model
data: examples/lengths.csv
