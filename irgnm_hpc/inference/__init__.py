"""What the data say at an iterate: beta, the noise, suspects, and the error bars."""
