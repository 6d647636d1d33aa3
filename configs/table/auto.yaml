# Seven anchored PD-NJ-ODEs, which between them hold out every fold and learn from every row.
extends: pdnjode.yaml
model:
  class_path: lightning_njode.models.AnchoredEnsemble
