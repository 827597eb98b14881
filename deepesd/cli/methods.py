"""The commands that compare, import and run other methods."""
