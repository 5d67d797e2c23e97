"""chainfit."""
