"""Plans and clusters as data, as tables and as a page."""
