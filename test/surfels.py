"""Made-up surfels, so that the geometry is exactly what each test says."""

import numpy as np

from slict2_ros.core.maps.interface import SURFEL, joined


def box(rng, centre, size, axes=(0, 1, 2), facing=-1):
    """The faces across these axes, seen from within, or with a `facing` of 1 from without."""
    faces = []
    for axis in axes:
        for side in (-1, 1):
            face = np.zeros(int(15 * np.prod(size) / size[axis]), SURFEL)
            face["position"] = rng.uniform(-0.5, 0.5, (len(face), 3)) * size
            face["position"][:, axis] = side * size[axis] / 2 + rng.normal(0, 0.005, len(face))
            face["position"] += centre
            normals = facing * side * np.eye(3)[axis] + rng.normal(0, 0.03, (len(face), 3))
            face["normal"], face["sigma"] = normals / np.linalg.norm(normals, axis=1, keepdims=True), 0.015
            faces.append(face)
    return joined(faces)
