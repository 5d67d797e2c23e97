"""Reading a cloud: hosts, stacks, servers and what it offers."""
