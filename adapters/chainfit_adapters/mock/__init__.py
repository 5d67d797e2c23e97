"""An offline cluster: an inventory and a state file."""
