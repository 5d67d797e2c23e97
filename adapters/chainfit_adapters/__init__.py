"""Adapters: each observes a platform, renders plans for it and applies them."""
