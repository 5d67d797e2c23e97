"""The cluster as the planner keeps it while it works: free capacity, paths, shared instances."""
