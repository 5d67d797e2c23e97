"""Heat templates, built from a placement and from the stack that runs now."""
