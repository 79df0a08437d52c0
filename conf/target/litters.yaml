# Fetal deaths in litters of mice: a mixture of two binomials, with two mirror modes.
defaults:
  - /schema/litters@_here_
  - _self_
