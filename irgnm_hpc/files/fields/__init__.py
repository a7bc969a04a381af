"""Known fields from files and by region."""
