# For conda users, in a clone: conda env create -f environment.yml
name: deepesd
channels: [conda-forge]
dependencies:
  - python>=3.11
  - xesmf>=0.9   # for `regrid: xesmf-...`; its ESMF is not on PyPI
  # These link to HDF5, UDUNITS or ecCodes, and should all come from one channel.
  - cf-units>=3.3
  - cfgrib>=0.9.15
  - h5py>=3.11
  - netcdf4>=1.7
  - pytorch>=2.8
  - pip
  - pip:
      - .[train,fetch,hpc,grib,indices]
