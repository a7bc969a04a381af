"""What is asked, on no particular mesh."""
