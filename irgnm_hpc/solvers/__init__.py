"""One problem on one mesh."""
