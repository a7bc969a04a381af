"""Known fields from grids, scattered points and mesh files."""
