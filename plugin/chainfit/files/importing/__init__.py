"""Turns Deployments and StatefulSets into a ServiceChain with the same pods."""
