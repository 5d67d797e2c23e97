"""The default policy: a fast search for racks, a beam search for the rest. See docs/search.md."""
