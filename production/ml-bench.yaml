# The models of an entry to CORDEX-ML-Bench. ml-bench.py gives this recipe each domain's files and training period.
format_version: 1
name: ml-bench
predictors:
  variables: [ua850, ua700, ua500, va850, va700, va500, hus850, hus700, hus500,
              ta850, ta700, ta500, zg850, zg700, zg500]
models:
  # `rank` keeps the last layer small at 16,384 cells. The benchmark takes ensembles from five members upwards.
  pr: {architecture: cnn1, rank: 128, sampling: coherent, realizations: 5}
  tasmax: {architecture: cnn10, rank: 128, sampling: coherent, realizations: 5}
