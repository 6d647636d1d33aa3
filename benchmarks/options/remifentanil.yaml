data:
  init_args: {id_column: ID, time_column: Time, value_columns: conc, control_columns: Rate, context_columns: [Age, Sex, LBM]}
