# Planets in a star's radial velocities. Sweep over count, and compare the log evidence.
defaults:
  - /schema/planets@_here_
  - _self_

data: null # columns time (days), velocity and error (m/s), or three with no header; null: a simulated star
decimal: null # point or comma, for a CSV file whose numbers do not tell
count: 1 # of planets
shortest: 1.25 # period, in days
longest: 10000
activity: null # correlated noise: [amplitude (m/s), lifetime (days), smoothness, rotation (days)]
