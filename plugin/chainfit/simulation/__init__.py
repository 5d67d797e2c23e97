"""Replays arrivals and departures through the planner that production uses."""
