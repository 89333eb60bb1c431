"""The accuracy of each kind of radar, on frames from the independent simulator: [frames for each row]."""

import sys

import numpy as np

from benchmarks.motion import BOARD, TRAIN, detecting, simulator
from benchmarks.motion.chains import FmcwChain

SCENES = {
    "Pulse train": TRAIN,
    "The same, with cancel_stationary": simulator.example("moving-targets"),
    "One pulse at 10 GHz, to 300 m/s": simulator.changed(
        TRAIN, pulses=None, carrier_hz=1e10, max_speed_m_s=300, snr_db=-5
    ),
    **{
        name: simulator.example(name)
        for name in ("fmcw-board", "network-analyser", "microphones", "range-finder")
    },
}
# The frames with the largest C_o are left out, as a limit on C_o would make them H1u.
_RELIABLE_SHARE = 0.95


def trials(definition, count):
    """Each frame, its true state and its finding."""
    rng, detect = np.random.default_rng(0), detecting(definition)[1]
    for _ in range(count):
        state = simulator.draw_state(definition, rng)
        frame = simulator.record(definition, rng, [state])
        yield frame, state, detect(frame)


def honesty(count):
    print(
        "| Scene | Detected | RMS error | Squared error ÷ C_o | Normalised squared error | Velocity error |"
    )
    print("|---|---|---|---|---|---|")
    for name, definition in SCENES.items():
        errors, costs, normalised, size = [], [], [], len(definition["region"]["min_m"])
        for _, (position, velocity), finding in trials(definition, count):
            if finding.detections:
                estimate = finding.estimate
                error = np.append(estimate["position_m"], estimate.get("velocity_m_s", velocity)) - [
                    *position,
                    *velocity,
                ]
                covariance = np.array(estimate.get("state_covariance", estimate["covariance_m2"]))
                errors.append(error), costs.append(finding.posterior_cost)
                normalised.append(
                    error[: len(covariance)] @ np.linalg.solve(covariance, error[: len(covariance)])
                )
        squares, costs = np.square(errors), np.array(costs)
        kept = costs <= np.quantile(costs, _RELIABLE_SHARE)
        position, velocity = (part.sum(axis=1).mean() for part in np.hsplit(squares[kept], [size]))
        print(
            f"| {name} | {len(costs) / count:.1%} | {position**0.5:.3g} m |",
            f"{position / costs[kept].mean():.2f} | {np.mean(normalised):.2f} of {len(covariance)} |",
            f"{velocity**0.5:.3g} m/s |" if velocity else "|",
            flush=True,
        )
    rng = np.random.default_rng(0)
    bounds = [simulator.cramer_rao_bound(TRAIN, *simulator.draw_state(TRAIN, rng), rng) for _ in range(60)]
    position, velocity = np.sqrt(np.mean(bounds, axis=0).diagonal().reshape(2, 2).sum(axis=1))
    print(f"\nThe train's Cramér–Rao bound is {position:.3g} m and {velocity:.3g} m/s.\n")


def beside_the_fmcw_chain(count):
    print("| snr_db | Method | Found within 0.5 m | Median error where all find it |\n|---|---|---|---|")
    for snr_db in -30, -10:
        chains = {
            "FFTs and CA-CFAR": FmcwChain(BOARD, False),
            "The same, interpolated": FmcwChain(BOARD, True),
        }
        errors = {name: [] for name in ("Jodest", *chains)}
        for frame, (position, _), finding in trials(BOARD | {"snr_db": snr_db}, count):
            fixes = [
                finding.estimate["position_m"] if finding.detections else None,
                *(chain(frame) for chain in chains.values()),
            ]
            for name, fix in zip(errors, fixes, strict=True):
                errors[name].append(np.inf if fix is None else np.linalg.norm(fix - position))
        table = np.array(list(errors.values()))
        found = table < 0.5
        for name, share, error in zip(
            errors, found.mean(axis=1), np.median(table[:, found.all(axis=0)], axis=1), strict=True
        ):
            print(f"| {snr_db} | {name} | {share:.0%} | {error * 1e3:.1f} mm |", flush=True)


if __name__ == "__main__":
    frames = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    honesty(frames)
    beside_the_fmcw_chain(frames // 6)
