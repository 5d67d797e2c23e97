"""What only the controller needs: caches, ServiceChain resources and leader election."""
