"""Values that describe a cloud and what chainfit stores in it. Nothing here does I/O."""
