"""What a run writes: the results folder, the checkpoint, and the progress lines."""
