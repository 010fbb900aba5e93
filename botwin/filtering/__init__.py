"""A Gaussian-sum filter for a simulator's parameters and its errors. It needs no torch.

Read `model` for the state-space model, `events` for what may happen between two batches, and
`filter` for one step of the recursion. `tracker` keeps that going on a stream, and `learning`
finds the model's variances. `alarm`, `posterior` and `forecast` read the belief, and `stacking`
combines that forecast with the `plain` ones. ``docs/methods/filter.md`` has the equations.
"""
