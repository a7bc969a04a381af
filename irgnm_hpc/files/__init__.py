"""Case files, tables, formulas, meshes, results and checkpoints."""
