"""Where the presets and the Fast DDS profile are."""

from pathlib import Path


def config_folder() -> Path:
    """An install has the repository's config/ inside the package; a checkout has it beside."""
    here = Path(__file__).parents[1]
    return here / "config" if (here / "config").is_dir() else Path(__file__).resolve().parents[2] / "config"


def presets() -> list[str]:
    return sorted(path.stem for path in config_folder().glob("*.yaml"))
