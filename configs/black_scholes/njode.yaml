extends: [_synthetic_growth, _data.yaml]
