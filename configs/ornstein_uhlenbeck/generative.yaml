extends: [_generative, _data.yaml]
