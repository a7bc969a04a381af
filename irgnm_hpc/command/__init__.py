"""The process in which a command runs. A program that imports the package keeps its own."""
