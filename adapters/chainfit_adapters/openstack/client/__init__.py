"""Requests to a cloud, and waiting for it. Only this package imports the SDK."""
