"""`predict`: downscale plain predictor files into one NetCDF file."""
