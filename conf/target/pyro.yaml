# Your own Pyro model: model(**data).
defaults:
  - /schema/pyro@_here_
  - _self_

source: null # file.py:name or package.module:name
data: null # a CSV, JSON or npz file, whose columns or fields become arguments by name
decimal: null # point or comma, for a CSV file whose numbers do not tell
args: {} # further arguments
