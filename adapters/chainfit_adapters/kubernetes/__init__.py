"""Kubernetes. Only the modules that talk to a cluster import its client."""
