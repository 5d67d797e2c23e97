"""Questions that an operator asks before acting. The planner answers them, and nothing changes."""
