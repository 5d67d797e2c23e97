"""Reading what users write: forgiving about form, exact about meaning."""
