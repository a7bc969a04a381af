"""The end of a run: its verdict, its warnings and its summary."""
