data:
  init_args: {id_column: id, time_column: time, variable_column: dvid, value_columns: dv, context_columns: [wt, age, sex]}
