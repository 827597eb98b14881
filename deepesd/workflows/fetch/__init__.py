"""`fetch`: download from ESGF what a recipe's members lack, and write the requests for ERA5."""
