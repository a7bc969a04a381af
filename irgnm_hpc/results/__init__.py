"""The results folder: checkpoint, summary, history, ParaView files, and the progress lines."""
