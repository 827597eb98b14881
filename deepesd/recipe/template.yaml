# A deepesd recipe. Paths count from this file. `deepesd plan recipe.yaml` checks it without computing.
format_version: 1
name: my-ensemble             # results go to a folder of this name, unless --workdir is given
# months: [12, 1, 2]          # all, unless given
# seed: 0

predictors:
  # CMIP names, with the pressure level in hPa. Every GCM needs them all, daily.
  variables: [psl, ta850, hus850, ua850, va850, zg500]
  reanalysis: data/era5/*.nc  # ERA5, ERA-Interim or NCEP, as downloaded
  grid: {lon: [-12, 6], lat: [34, 46], step: 2}   # about as coarse as the GCMs
  # regrid: nearest           # or bilinear, or conservative
  # context_days: [-1, 0, 1]  # let the networks see the days before and after

observations: data/eobs/*.nc
# For stations, give a table per variable:
# observations:
#   tas: {files: data/tmean.csv, units: degC, stations: data/stations.csv}

target: {lon: [-10, 4], lat: [36, 44]}   # crop the observations; `step` coarsens them, and `mask` drops the sea

periods:
  train: 1979/2002
  test: 2003/2008
  reference: 1979/2005        # where the GCMs are matched to the reanalysis
  folds: 5                    # for `sampling: weather`; each is one more training, so drop both for a first try

models:
  # Left to itself, a network finds too little of a slow warming. With quantile-delta, each quantile changes as the
  # GCM's own variable does, which the catalogs must then hold. Without it, use `signal: anchored`.
  tas: {architecture: cnn10, sampling: weather, calibration: full, signal: quantile-delta}
  pr: {architecture: cnn1, sampling: weather, calibration: full, signal: quantile-delta}

harmonization: {window: 31}   # a running mean; the published method's blocks leave steps in 2041 and 2071

ensemble:
  catalogs: [data/cmip6]      # folders to scan, or intake-esm JSON files
  # select: {source_id: [MPI-ESM1-2-LR, CanESM5], member_id: r1i1p1f1}
  experiments:
    historical: 1979/2014
    ssp585: 2015/2100

# cluster: {kind: slurm, queue: normal, cores: 16, memory: 32GB, walltime: "04:00:00"}

publish:                      # ids become paths: letters, digits and - only
  project: MY-PROJECT         # YOURS. Leave it out only for work that is coordinated with CORDEX
  domain_id: MY-DOMAIN        # YOURS
  institution_id: MY-INSTITUTE   # YOURS
  institution: My Institute   # YOURS
  contact: me@example.org     # YOURS
  training_id: MYDATA         # YOURS: a short name, with no dash, for the reanalysis and observations
