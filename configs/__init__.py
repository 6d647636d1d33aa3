"""The bundled YAML configs."""
