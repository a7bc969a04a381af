"""A parameter on a mesh with what is solved at it, and how the first one is found."""
