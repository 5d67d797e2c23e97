"""`chainfit run`: keeps the declared chains running.

`loop` has the cycle, and calls one module for each thing that a cycle may start: `removing`,
`placing`, `displacing`, `draining`, `autoscaling`, `requesting`, `explaining`, `spare_capacity` and
`consolidating`. Those ask the planner, and hand its plan to the executor through `launching`.
`service` wires it all up.
"""
