"""Animal abundance and density surfaces from survey data."""
