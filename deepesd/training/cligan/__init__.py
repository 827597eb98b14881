"""CliGAN (Chaudhuri and Robertson 2020): annual maximum precipitation from a stack of climate models."""
