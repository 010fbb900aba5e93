"""Simulators that are truly random, with reference posteriors.

The data of each case is a realisation of its simulator, and not its mean plus noise. Methods are
tuned on `tuning.TUNING`. Do not tune on `held_out.HELD_OUT`, or read the module that defines it.
`sbibm_tasks.TASKS` are published tasks, on which other methods have been scored.
"""
