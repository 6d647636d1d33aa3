extends: [_model.yaml, _data.yaml]
