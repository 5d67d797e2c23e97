"""What a chain can look like before it has hosts: orders, layers, instance counts."""
