"""Turning a placement into Kubernetes objects. Nothing here talks to a cluster."""
