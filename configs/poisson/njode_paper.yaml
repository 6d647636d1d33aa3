extends: [_paper, _data.yaml]
