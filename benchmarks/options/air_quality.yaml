# NMHC(GT) is left out: its sensor stopped after the first tenth of the series.
data:
  init_args:
    time_column: [Date, Time]
    missing_values: -200
    value_columns: [CO(GT), PT08.S1(CO), C6H6(GT), PT08.S2(NMHC), NOx(GT), PT08.S3(NOx), NO2(GT), PT08.S4(NO2), PT08.S5(O3), T, RH, AH]
