"""The node's ROS parameters, declared from their one definition."""

from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node

from ..common.findings import Findings
from ..parameters.config import AUTO, CONFIG_VERSION, DEFINITIONS, Config, Definition, nearest_name
from ..parameters.sources import load_config

CONFIG_ABOUT = "Presets and config files, separated by commas. Later ones win, and other parameters win over them."
_ROS_OWN = ("use_sim_time", "qos_overrides", "start_type_description_service")


def declare_parameters(node: Node, findings: Findings) -> Config:
    """The node must have declared its overrides automatically. They are read, then declared properly."""
    given = {
        name: each.value
        for name, each in node.get_parameters_by_prefix("").items()
        if name.split(".")[0] not in _ROS_OWN
    }
    for name in given:
        node.undeclare_parameter(name)
    configs = given.pop("config", "")
    sources = [
        each.strip() for each in (configs if isinstance(configs, list) else str(configs).split(",")) if each.strip()
    ]
    for name in [name for name in given if name.split(".")[0] not in (*DEFINITIONS, "config_version")]:
        findings.note("unknown_parameter", name=name, nearest=nearest_name(name))
        del given[name]
    # A launch file passes an empty text for each argument that it was not given.
    config = load_config([*sources, {name: value for name, value in given.items() if value != ""}]).with_values(
        background_search=True
    )

    node.declare_parameter(
        "config", ",".join(sources), ParameterDescriptor(description=CONFIG_ABOUT, read_only=True), True
    )
    node.declare_parameter(
        "config_version",
        CONFIG_VERSION,
        ParameterDescriptor(description="The config format's version.", read_only=True),
        True,
    )
    for name, definition in DEFINITIONS.items():
        value = config.values[name]
        node.declare_parameter(
            name,
            AUTO if value is None else list(value) if isinstance(value, tuple) else value,
            _descriptor(name, definition, value),
            True,
        )
    return config


def _descriptor(name: str, definition: Definition, value: Any) -> Any:
    descriptor = ParameterDescriptor(
        description=definition.about + f" [{definition.unit}]" * bool(definition.unit),
        read_only=name != "output_folder",
    )
    descriptor.additional_constraints = ", ".join(definition.choices)
    if definition.limits and value is not None:
        low, high = map(definition.kind, definition.limits)
        if definition.kind is int:
            descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
        else:
            descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
    return descriptor
