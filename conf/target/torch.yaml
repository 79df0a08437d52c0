# Your own PyTorch log-density: function(x, **data), from [n, dim] to [n].
defaults:
  - /schema/torch@_here_
  - _self_

source: null # file.py:name or package.module:name
data: null # a CSV, JSON, npy or npz file, whose columns or fields become arguments by name
decimal: null # point or comma, for a CSV file whose numbers do not tell
args: {} # further arguments
columns: {} # an argument's column, or a list of them for a matrix: +target.columns.y=weight
groups: [] # arguments to code as 0, 1, ... even if they hold numbers; text always is
missing: [] # arguments whose empty and NA cells become NaN, for a function that masks them
dim: null # or give names or bounds
names: null
prior: null # file.py:name of a function of the unit cube, or a list or dict of distributions; source is then a log-likelihood
bounds: null # such as [[0, 1], [0, null]]
periodic: null # the numbers of the coordinates that are angles
start_mean: null # with start_sd, a normal start; one number or one for each coordinate
start_sd: null
