"""What every question shares: draws of the outputs at some rows, and the runs that those need.

A `Source` is a calibration or a twin, as a question sees it. It gives `Worlds`, which are joint
draws of all that is unknown of the system, and a `Scenario`, which says what to emulate for a table
of inputs. A `QuestionTarget` has the one planner make that emulator accurate for the question, and
`Paths` are the outputs in each world.
"""
