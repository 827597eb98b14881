# The CMIP6 counterpart of eur44-cmip5.yaml, trained on ERA5. Put your own paths and ids in.
# `deepesd plan` says which of these members your archive has whole.
name: eur50-cmip6

predictors:
  variables: [zg500, zg700, zg850, hus500, hus700, hus850, ta500, ta700, ta850,
              ua500, ua700, ua850, va500, va700, va850]
  reanalysis: data/era5/*.nc
  grid: {lon: [-8, 34], lat: [34, 76], step: 2}
  regrid: conservative          # ERA5 is eight times finer than this grid
observations: data/eobs/*.nc
target: {step: 0.5}

periods:
  train: 1979/2014
  test: 2015/2020
  reference: 1979/2014

models:
  tas: {architecture: cnn10}
  pr: {architecture: cnn1}

ensemble:
  catalogs: [data/cmip6.json]   # made by: deepesd catalog build /your/CMIP6 -o data/cmip6.json
  select:
    - source_id: [CanESM5, EC-Earth3, IPSL-CM6A-LR, MIROC6, MPI-ESM1-2-HR, MPI-ESM1-2-LR, NorESM2-MM]
      member_id: r1i1p1f1
    - {source_id: CNRM-ESM2-1, member_id: r1i1p1f2}
  experiments:
    historical: 1975/2014
    ssp585: 2015/2100

publish:
  domain_id: EUR-50i
  institution_id: MY-INSTITUTE
  institution: My Institute
  contact: me@example.org
  training_id: E5E
  training: ERA5 predictors against E-OBS, 1979 to 2014
