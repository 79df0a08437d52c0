"""A batched function as a flat list of tensor operations, for any number of rows. It needs no compiler."""
