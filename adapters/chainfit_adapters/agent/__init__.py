"""The agent: the half of transparent steering that runs on each node. See `layout` first."""
