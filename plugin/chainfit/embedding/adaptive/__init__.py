"""The default policy: instance counts and hosts decided together, on what is really free."""
