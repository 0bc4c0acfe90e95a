"""Pictures of a score and of a map."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..common.arrays import Array
from ..common.errors import InputError
from ..files.atomic import all_or_nothing
from .scoring import Score


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"cannot draw {path}; its name must end in .png, .svg or .pdf")
    with all_or_nothing(path.parent) as path_for:
        figure.savefig(path_for(path.name), dpi=110, bbox_inches="tight")


def draw_score(path: Path, score: Score) -> None:
    figure = Figure(figsize=(11, 4.2), constrained_layout=True)
    above, error = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2)
    above.plot(*score.truth[:, :2].T, color="0.6", linewidth=3, label="truth")
    above.plot(*score.estimate[:, :2].T, color="C1", linewidth=1, label="estimate, aligned")
    above.set(xlabel="x (m)", ylabel="y (m)")
    above.set_aspect("equal", "datalim")
    above.legend()
    error.plot(score.times_s - score.times_s[0], 100 * score.errors_m, ".", markersize=2)
    error.set(
        xlabel="time (s)",
        ylabel="position error (cm)",
        ylim=(0, None),
        title=f"{100 * score.ape_rmse_m:.2f} cm RMS (protocol: {score.protocol})",
    )
    save_figure(figure, path)


def draw_map(path: Path, surfels: Array, positions: Array, title: str) -> None:
    """Obliquely from above, without the ceiling."""
    points = surfels["position"][(surfels["sigma"] > 0) & (surfels["normal"][:, 2] > -0.5)]
    across, deep = np.array([0.94, -0.34, 0.0]), np.array([0.34, 0.94, 0.0])
    up = 0.8 * deep + (0.0, 0.0, 0.6)
    points = points[np.argsort(points @ (0.8 * np.array([0.0, 0.0, 1.0]) - 0.6 * deep))]
    figure = Figure(figsize=(8, 5))
    axes = figure.add_subplot()
    low, high = np.percentile(points[:, 2], (2, 99))
    axes.scatter(points @ across, points @ up, c=points[:, 2], s=2, linewidths=0, cmap="viridis", vmin=low, vmax=high)
    axes.plot(positions @ across, positions @ up, color="orangered", linewidth=2)
    axes.set(aspect="equal", title=title)
    axes.axis("off")
    save_figure(figure, path)
