"""`init`: draft a recipe from what the files state."""
