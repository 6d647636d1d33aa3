extends: [brownian_moments/njode, _data.yaml]
model:
  init_args: {variance: moments}
