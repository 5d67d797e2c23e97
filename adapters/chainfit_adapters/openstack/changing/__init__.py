"""Everything that writes to a cloud."""
