extends: [_synthetic_path, _data.yaml]
