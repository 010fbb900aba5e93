"""A Gaussian-sum filter for a simulator's parameters and its errors. It needs no torch.

Read `model` for the state-space model, `events` for what may happen between two batches, and
`filter` for one step of the recursion. `tracker` keeps that going on a stream, and `learning`
finds the model's variances. ``docs/methods/filter.md`` has the equations.
"""
