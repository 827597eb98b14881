# The settings that cross-validated best, in place of the published DeepESD defaults.
# Point the paths at your own files. docs/choosing.md gives the evidence, and how to check it on your data.
format_version: 1
name: best-skill

predictors:
  variables: [psl, ta850, hus850, ua850, va850, zg500]
  reanalysis: data/era5/*.nc
  grid: {lon: [-12, 6], lat: [34, 46], step: 2}
  context_days: [-1, 0, 1]    # the largest gain, above all for precipitation

observations: data/eobs/*.nc
target: {lon: [-10, 4], lat: [36, 44]}

periods:
  train: 1979/2002
  test: 2003/2008
  reference: 1979/2005
  folds: 5                    # `sampling: weather` is fitted on days that a network has not seen

models:
  # Left to itself, a network finds too little of a slow warming. With quantile-delta, each quantile changes as the
  # GCM's own variable does, which the catalogs must then hold. Without it, use `signal: anchored`.
  tas: {architecture: cnn10, networks: 3, sampling: weather, calibration: full, signal: quantile-delta}
  pr: {architecture: cnn1, networks: 3, sampling: weather, calibration: full, signal: quantile-delta}

harmonization: {window: 31}   # a running mean; the published method's blocks leave steps in 2041 and 2071

compare:                      # for `deepesd compare`
  tas: &check {grid: {context_days: [[0], [-1, 0, 1]], networks: [1, 3]}, folds: 3}
  pr: *check

ensemble:
  catalogs: [data/cmip6]
  experiments:
    historical: 1979/2014
    ssp585: 2015/2100

publish:
  project: MY-PROJECT
  domain_id: IBE-50i
  institution_id: MY-INSTITUTE
  institution: My Institute
  contact: me@example.org
  training_id: E5E
