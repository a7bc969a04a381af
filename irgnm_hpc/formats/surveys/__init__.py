"""Resistivity surveys, from the files of instruments and inversion programs."""
