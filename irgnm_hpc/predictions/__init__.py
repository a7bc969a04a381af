"""What follows from an answer: predictions with their errors, and the worth of sensors."""
