"""Redraws overview.png, the README's picture: `python docs/images/overview.py`.

It shows one frame for each of the three answers, and then the true error of every detection in many frames.
"""

import json
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

import jodest
from jodest.plot.radar import ellipse
from jodest.plot.style import DECISIONS, INK, MUTED, SETTINGS

HERE = Path(__file__).parent
SNR_DB, ALPHA, LIMIT_M, FRAMES = -14, 0.01, 15, 1000


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def scene(axes, grid, result, truth, title):
    colour = DECISIONS[result.decision]
    (left, bottom), (right, top) = np.divide([grid["region"]["min_m"], grid["region"]["max_m"]], 1000)
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", xlabel="x (km)")
    axes.locator_params(nbins=4)
    axes.set_title(f"{result.decision}: {title}", color=colour, weight="bold", size=11)
    note = f"Noise alone is called a target\nin at most {ALPHA:.0%} of frames."
    if result.detected:
        estimate = np.array(result.estimate.position_m)
        axes.fill(*ellipse(result.estimate.model_dump()).T / 1000, color=colour, alpha=0.15)
        axes.plot(*estimate / 1000, "o", color=colour, ms=6, label="Estimate, 95% ellipse")
        axes.plot(*truth / 1000, "x", color=INK, ms=9, label="True position")
        axes.legend(loc="upper left", fontsize=8.5, handletextpad=0.2, borderpad=0.3)
        reported, actual = result.posterior_cost**0.5, np.linalg.norm(estimate - truth)
        note = f"Reported RMS error: {reported:.0f} m\nTrue error: {actual:.0f} m"
    axes.text(0.04, 0.06, note, transform=axes.transAxes)


def main():
    definition = json.loads((HERE.parents[1] / "examples/harbour.json").read_text(encoding="utf-8"))
    definition["model"]["snr_db"] = SNR_DB
    radar = jodest.Detector(definition).calibrate(ALPHA, max_error_m=LIMIT_M, trials=5000, seed=1)
    drawn = radar.simulate(seed=2, count=FRAMES)
    truths = np.array([truth.position_m for truth in drawn.truths])
    found = [pair for pair in zip(radar.detect_batch(drawn.data), truths, strict=True) if pair[0].detected]
    reported = np.sqrt([result.posterior_cost for result, _ in found])
    actual = np.array([np.linalg.norm(result.estimate.position_m - truth) for result, truth in found])
    reliable = np.array([result.reliable for result, _ in found])

    page = Figure(figsize=(13, 3.6), layout="constrained")
    *maps, errors = page.subplots(1, 4, width_ratios=[1, 1, 1, 1.3])
    grid = radar.describe()["grid"]
    scene(maps[0], grid, radar.detect(radar.simulate("H0", seed=1).data), None, "nothing there")
    maps[0].set_ylabel("y (km)")
    # Each example is the detection whose true error is nearest to the RMS of its kind, among those
    # that neither the legend nor the note would cover.
    in_the_clear = np.array([1100 < truth[1] < 1900 for _, truth in found])
    for axes, chosen, title in (
        (maps[1], reliable, "trust the position"),
        (maps[2], ~reliable, "do not trust it"),
    ):
        typical = np.where(chosen & in_the_clear, np.abs(actual - rms(actual[chosen])), np.inf).argmin()
        scene(axes, grid, *found[typical], title)
        decision = found[typical][0].decision
        label = f"{decision}: {rms(reported[chosen]):.3g} m reported, {rms(actual[chosen]):.3g} m true (RMS)"
        errors.loglog(
            reported[chosen], actual[chosen], ".", ms=3, alpha=0.6, color=DECISIONS[decision], label=label
        )
        print(f"{label}, in {chosen.sum()} of {FRAMES} frames")

    errors.axvline(LIMIT_M, color=MUTED, ls="--", lw=1)
    errors.text(
        LIMIT_M * 1.1, 0.04, f"Your limit: {LIMIT_M} m", color=MUTED, transform=errors.get_xaxis_transform()
    )
    errors.set_title(f"Every detection in {FRAMES:,} frames", color=INK, weight="bold", size=11)
    errors.set(xlabel="Reported RMS error (m)", ylabel="True error (m)", ylim=(0.2, 30_000))
    errors.legend(loc="upper left", fontsize=8.5, markerscale=3, handletextpad=0.1, borderpad=0.3)
    for axis in errors.xaxis, errors.yaxis:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    page.supxlabel(
        f"Simulated: the harbour example (2 transmitters, 3 receivers, 4 MHz) at {SNR_DB} dB per sample.",
        color=MUTED,
        size=8.5,
    )
    page.savefig(HERE / "overview.png", dpi=120, metadata={"Software": None})


if __name__ == "__main__":
    with matplotlib.rc_context(SETTINGS):
        main()
