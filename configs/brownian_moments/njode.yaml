extends: [_synthetic, _data.yaml]
