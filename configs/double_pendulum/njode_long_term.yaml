extends: [njode.yaml, _long_term]
