"""`chainfit run`: keeps the declared chains running. `loop` has the cycle, `service` the wiring."""
