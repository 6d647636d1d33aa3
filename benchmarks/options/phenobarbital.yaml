# The file has EVID and MDV, so AMT is read as the dose.
data:
  init_args: {id_column: ID, time_column: TIME, value_columns: DV, context_columns: [WT, APGR]}
