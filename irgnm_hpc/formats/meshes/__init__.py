"""Mesh files, as simplices with tags."""
