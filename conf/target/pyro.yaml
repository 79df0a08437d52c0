# Your own Pyro model: model(**data).
defaults:
  - /schema/pyro@_here_
  - _self_

source: null # file.py:name or package.module:name
data: null # a CSV, JSON, npy or npz file, whose columns or fields become arguments by name
decimal: null # point or comma, for a CSV file whose numbers do not tell
args: {} # further arguments
columns: {} # an argument's column, or a list of them for a matrix: +target.columns.y=weight
groups: [] # arguments to code as 0, 1, ... even if they hold numbers; text always is
missing: [] # arguments whose empty and NA cells become NaN, for a function that masks them
