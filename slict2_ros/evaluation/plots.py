"""Saving a figure, and the picture of a score."""

from pathlib import Path

from matplotlib.figure import Figure

from ..common.errors import InputError
from ..files.atomic import new_file
from .scoring import Score


def save_figure(figure: Figure, path: Path, dpi: int = 110, margin_inches: float = 0.1) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"cannot draw {path}; its name must end in .png, .svg or .pdf")
    with new_file(path) as written:
        figure.savefig(written, dpi=dpi, bbox_inches="tight", pad_inches=margin_inches)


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
