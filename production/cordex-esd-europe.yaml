# Europe as CORDEX's draft protocol for statistical downscaling sets it up: ERA5 against E-OBS at 0.1 degrees, an
# evaluation run from two folds, and its five first GCMs from 1950 to 2100. Put your own paths and ids in.
# `deepesd plan` lists what the protocol still asks. It has not been run at this size.
format_version: 1
name: cordex-esd-europe

predictors:
  variables: [zg500, zg700, zg850, hus500, hus700, hus850, ta500, ta700, ta850,
              ua500, ua700, ua850, va500, va700, va850]
  reanalysis: data/era5/*.nc
  grid: {lon: [-8, 34], lat: [34, 76], step: 2}
  regrid: conservative          # ERA5 is eight times finer than this grid
observations: data/eobs/*.nc    # the ensemble mean at 0.1 degrees

periods:
  train: 1979/2020
  folds: [1979/1999, 2000/2020] # each is predicted by a model that was trained on the other
  reference: 1979/2014

models:
  # A full output layer would have hundreds of millions of weights on this grid.
  # With quantile-delta the change is that of the GCMs' own variables, which the catalog must hold too.
  temperature: {variables: [tasmin, tas, tasmax], architecture: cnn10, constraint: additive, rank: 128, signal: quantile-delta}
  pr: {architecture: cnn1, rank: 128, signal: quantile-delta}

harmonization: {window: 31}

ensemble:
  catalogs: [data/cmip6.json]   # made by: deepesd catalog build /your/CMIP6 -o data/cmip6.json
  select:
    - source_id: [GFDL-ESM4, IPSL-CM6A-LR, MPI-ESM1-2-HR, MRI-ESM2-0]
      member_id: r1i1p1f1
    - {source_id: UKESM1-0-LL, member_id: r1i1p1f2}
  experiments:
    historical: 1950/2014
    ssp370: 2015/2100
    ssp126: 2015/2100

publish:                        # without `project`, the files claim to be CORDEX: agree on that first
  domain_id: EUR-12i            # the nearest registered id; agree on one for E-OBS's grid with the domain's contact
  institution_id: MY-INSTITUTE
  institution: My Institute
  contact: me@example.org
  training_id: E5E
  evaluation: {source_id: ERA5, institution_id: ECMWF}
