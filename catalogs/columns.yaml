# What the columns of an intake-esm catalog may be called. For each role, the first name that a catalog has
# is used, whatever its letter case. A recipe overrides a role with `catalogs: [{path: ..., columns: {...}}]`.
roles:
  # In a CORDEX catalog these name the GCM, and the `source_id` names below then stand for the regional model.
  driving_source_id: [driving_source_id, driving_model_id, driving_model, driver, gcm]
  source_id: [rcm_id, rcm_name, rcm, source_id, model_id, model]
  rcm_version: [version_realization, version_realisation, rcm_version_id, rcm_version]
  domain_id: [domain_id, cordex_domain, domain, grid]
  institution_id: [driving_institution_id, institution_id, institute_id, institute]
  experiment_id: [driving_experiment_id, experiment_id, experiment, scenario]
  member_id: [driving_variant_label, member_id, variant_label, ensemble_member, member, ensemble]
  table_id: [table_id, mip_table, cmor_table, table, frequency, time_frequency, freq, xrfreq]
  variable_id: [variable_id, variable]
  branding_suffix: [branding_suffix, variable_branding_suffix, branded_variable, variable_branded_name]
  region: [region]
  mip_era: [mip_era]
  grid_label: [grid_label]
  version: [version]
  time_range: [time_range, temporal_subset]
  time_start: [time_min, start_time]
  time_end: [time_max, end_time]
  bias_correction: [bias_correction, biascorrection]
  format: [format, data_format]
  path: [path, uri, zstore, location, url, nc_path, zarr_path, file]

# Any other column may tell datasets apart, but these only describe a copy of one.
about_copies: [activity_id, activity, data_node, index_node, host, latest, replica, retracted, status, file_type]

# Spellings of values, in lower case, and what they stand for.
values:
  experiment_id: {hist: historical, eval: evaluation}
  table_id: {daily: day, 1day: day, 1d: day, d: day, p1d: day}
  mip_era: {cmip5: CMIP5, cmip6: CMIP6, cmip7: CMIP7}
  bias_correction: {"": raw, none: raw}

# Rows with other values are left out, unless the recipe selects them. Earlier values are preferred.
# CFday is on model levels and EdayZ holds zonal means, so neither is here.
defaults:
  table_id: [day, Eday]
  bias_correction: [raw]
