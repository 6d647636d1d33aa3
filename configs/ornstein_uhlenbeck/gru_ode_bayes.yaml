extends: [_gru_ode_bayes, _data.yaml]
