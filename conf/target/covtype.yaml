# Logistic regression on UCI's forest cover data.
defaults:
  - /schema/covtype@_here_
  - _self_

path: null # covtype.data, plain or gzipped
split_seed: 0 # picks the 4,000 rows and splits them
