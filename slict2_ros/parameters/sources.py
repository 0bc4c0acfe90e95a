"""Presets, ROS 2 parameter files and NAME=VALUE pairs, laid over each other in order."""

import difflib
import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, cast

import yaml

from ..common import limits
from ..common.errors import InputError
from ..common.text import brief, read_text
from .config import CONFIG_VERSION, DEFINITIONS, ROUGH_EXTRINSIC, Config, checked
from .presets import config_folder, presets

Source = str | os.PathLike[str] | Mapping[str, Any]
_NODE_ONLY = ("use_sim_time",)  # ROS's own, which any parameter file may hold
_DEEPEST, _MOST_ITEMS = 50, 100_000  # A whole robot's parameter file has a few thousand names and values.


def load_config(sources: Iterable[Source]) -> Config:
    values: dict[str, Any] = {}
    set_by_user: set[str] = set()
    for source in sources:
        is_preset = isinstance(source, str) and source in presets()
        if isinstance(source, Mapping):
            layer = check_layer(source)
        else:
            layer = _read_file(config_folder() / f"{source}.yaml" if is_preset else _existing(source))
        values |= layer
        set_by_user = set_by_user - set(layer) if is_preset else set_by_user | set(layer)
    return Config(values, frozenset(set_by_user))


def presets_for(topics: Collection[str]) -> list[str]:
    """Those that name sensors' topics, and only such as are among these."""
    return [name for name in presets() if (named := load_config([name]).topics) and set(named) <= set(topics)]


def parse_assignments(assignments: Iterable[str]) -> dict[str, str]:
    pairs = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {assignment!r}")
        pairs[name.rstrip(":").strip()] = value
    return pairs


def check_layer(raw: Mapping[str, Any]) -> dict[str, Any]:
    """ROS flattens nested keys to dotted names, so `lidar_extrinsic.translation` is folded back first."""
    folded: dict[str, Any] = {}
    for key, value in raw.items():
        *parents, leaf = str(key).split(".") if str(key).split(".")[0] in DEFINITIONS else (str(key),)
        level = folded
        for parent in parents:
            level = level.setdefault(parent, {})
            if not isinstance(level, dict):
                raise InputError(f"{parent} is given both whole and in parts; keep one")
        level[leaf] = value
    version = str(folded.pop("config_version", CONFIG_VERSION)).removesuffix(".0")
    if version not in map(str, range(1, CONFIG_VERSION + 1)):
        raise InputError(
            f"config_version is {brief(version)}, but this release reads up to {CONFIG_VERSION}; upgrade slict2_ros"
        )
    layer = {name: checked(name, value) for name, value in folded.items() if name not in _NODE_ONLY}
    # In version 1, giving this as true also said that the extrinsic was only roughly known.
    return ROUGH_EXTRINSIC | layer if version == "1" and layer.get("estimate_extrinsic") else layer


def _existing(source: Any) -> Path:
    if not isinstance(source, (str, os.PathLike)):
        raise InputError(f"a config is a preset's name, a path or a dict, not {source!r}")
    path = Path(os.path.expanduser(source))
    if not os.path.exists(path):
        near = difflib.get_close_matches(str(source), presets(), n=1)
        hint = f"did you mean {near[0]!r}? " if near else ""
        raise InputError(
            f"{str(source)!r} is neither a preset nor a file; {hint}the presets are {', '.join(presets())}"
        )
    return path


class _Loader(yaml.CBaseLoader):
    """Leaves every value as text, for its parameter to read. YAML's own guesses make 010 eight, and 1e-3 a word."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def _check_shape(text: str) -> None:
    """Before anything is built from it. Aliases can expand without bound, and ROS refuses them too."""
    depth = 0
    for count, event in enumerate(yaml.parse(text, _Loader)):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if isinstance(event, yaml.AliasEvent):
            problem = "aliases (*name) are not supported"
        elif depth > _DEEPEST or count > _MOST_ITEMS:
            problem = "it is too long or too deeply nested for a config"
        else:
            continue
        raise yaml.MarkedYAMLError(problem=problem, problem_mark=cast(Any, event.start_mark))


def read_yaml(path: Path) -> dict[str, Any]:
    """With every value as text."""
    text = (
        read_text(path, limits.CONFIG_BYTES)
        .replace("\N{NO-BREAK SPACE}", " ")
        .replace("\N{MINUS SIGN}", "-")
        .expandtabs(4)
    )
    try:
        _check_shape(text)
        document = yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        raise InputError(
            f"{path}{where}: {getattr(error, 'problem', None) or 'unreadable'}; a config is YAML, with lines of NAME: VALUE"
        ) from None
    if not isinstance(document, dict):
        raise InputError(f"{path} holds no parameters; a config is YAML, with lines of NAME: VALUE")
    return document


def _read_file(path: Path) -> dict[str, Any]:
    document = read_yaml(path)
    try:
        parameters = _our_parameters(document)
        if "lid_topic" in parameters.get("common", ()) or "common.lid_topic" in parameters:
            raise InputError("it is FAST-LIO2's; turn it into a config of ours with slict2 inspect --from-fast-lio")
        return check_layer(parameters)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _our_parameters(document: dict[str, Any]) -> dict[str, Any]:
    """A parameter file may serve several nodes. Wildcards apply, then the section for a node named slict2."""
    sections = dict(_sections(document, ""))
    if not sections:
        return document
    for key, value in document.items():
        if not isinstance(value, dict):
            raise InputError(f"{key} stands outside ros__parameters; indent it to go under that line")
    ours = [name for name in sections if name.endswith("*")] + [
        name for name in sections if name.rsplit("/", 1)[-1] == "slict2"
    ]
    if not ours and len(sections) > 1:
        raise InputError(
            f"none of its sections ({', '.join(list(sections)[:20])}) is for this node; name one slict2 or /**"
        )
    return {key: value for name in ours or sections for key, value in sections[name].items()}


def _sections(level: dict[str, Any], path: str) -> Iterable[tuple[str, dict[str, Any]]]:
    for key, value in level.items():
        if key == "ros__parameters":
            if len(level) > 1 or not isinstance(value or {}, dict):
                raise InputError("the parameters must be indented under ros__parameters, as lines of NAME: VALUE")
            yield path, value or {}
        elif isinstance(value, dict):
            yield from _sections(value, f"{path}/{key.strip('/')}")


def format_config(values: Mapping[str, Any], comments: Mapping[str, str] | None = None) -> str:
    """A parameter file that both ROS and `load_config` read."""
    lines = ["/**:", "  ros__parameters:", f"    config_version: {CONFIG_VERSION}"]
    for name, value in values.items():
        plain = (
            [round(part, 9) + 0.0 for part in value] if isinstance(value, tuple) else "auto" if value is None else value
        )
        text = yaml.safe_dump([plain], default_flow_style=True, width=10**6).strip()[1:-1]
        comment = " ".join((comments or {}).get(name, "").split())
        lines.append(f"    {name}: {text}" + (f"  # {comment}" if comment else ""))
    return "\n".join(lines) + "\n"
