"""Leading traffic from each instance of a chain to the next."""
