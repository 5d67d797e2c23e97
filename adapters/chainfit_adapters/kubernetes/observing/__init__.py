"""Reading a cluster into a Snapshot: its nodes, its pods and the chains that run on it."""
