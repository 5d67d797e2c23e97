"""OpenStack. Only the modules that talk to a cloud import its SDK."""
