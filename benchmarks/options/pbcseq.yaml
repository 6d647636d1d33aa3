data:
  init_args:
    id_column: id
    time_column: day
    value_columns: [bili, chol, albumin, alk.phos, ast, platelet, protime]
    log_columns: [bili, chol, alk.phos, ast]
    context_columns: [age, sex, trt]
