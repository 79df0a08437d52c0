# oscillation.json is simulated: amplitude 1.5, frequency 0.2, phase 3.1, and noise of sd 0.5.
defaults:
  - numpy
  - _self_

source: examples/oscillation.py:log_prob
data: examples/oscillation.json
names: [amplitude, frequency, phase]
bounds: [[0, 5], [0, 1], [-3.141592653589793, 3.141592653589793]]
periodic: [2]
workers: 2
