format_version: 1
workdir: work
models:
  pr:
    path: model
    sampling: coherent
ensemble:
  catalogs:
  - archive
  experiments:
    historical: 2003-01
cluster:
  workers: 1
publish:
  domain_id: EUR-50i
  institution_id: TEST
  institution: Test
  contact: a@example.org
  training_id: T
