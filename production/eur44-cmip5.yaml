# DeepESD over Europe from eight CMIP5 GCMs, 1975 to 2100. Put your own paths and ids in.
name: eur44-cmip5

predictors:
  variables: [zg500, zg700, zg850, hus500, hus700, hus850, ta500, ta700, ta850,
              ua500, ua700, ua850, va500, va700, va850]
  reanalysis: data/era-interim/*.nc
  grid: {lon: [-8, 34], lat: [34, 76], step: 2}
observations: data/eobs-0.5deg/*.nc

periods:
  train: 1979/2005
  test: 2006/2008
  reference: 1979/2005

models:
  tas: {architecture: cnn10}
  pr: {architecture: cnn1}

ensemble:
  catalogs: [data/cmip5.json]   # made by: deepesd catalog build /your/cmip5 -o data/cmip5.json
  select:
    - source_id: [CanESM2, CNRM-CM5, GFDL-ESM2M, IPSL-CM5A-MR, MPI-ESM-LR, MPI-ESM-MR, NorESM1-M]
      member_id: r1i1p1
    - {source_id: EC-EARTH, member_id: r12i1p1}
  experiments:
    historical: 1975/2005
    rcp85: 2006/2100

publish:
  domain_id: EUR-44i
  institution_id: MY-INSTITUTE
  institution: My Institute
  contact: me@example.org
  training_id: EE
  training: ERA-Interim predictors against E-OBS, 1979 to 2005
