"""The bundled YAML configs."""

from pathlib import Path

BUNDLED = Path(__file__).parent


def bundled_names() -> list[str]:
    """Configs and overlays. Names that start with an underscore are parts of others."""
    paths = (path.relative_to(BUNDLED) for path in BUNDLED.rglob("[!_]*.yaml"))
    return sorted(path.with_suffix("").as_posix() for path in paths)
