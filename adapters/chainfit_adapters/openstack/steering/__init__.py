"""Steering by the port chains of networking-sfc.

`definitions` gives a stack its steering resources, `limits` says what a plan must refuse or
mention, and `port_chains` does in Neutron what Heat cannot.
"""
