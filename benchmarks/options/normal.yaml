# An overlay for table/auto: normal forecasts, to show what their flexible shape is worth.
model:
  init_args: {variance: true}
