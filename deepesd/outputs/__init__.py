"""What a recipe asks to be published: its files, the jobs that write them, and which are up to date."""
