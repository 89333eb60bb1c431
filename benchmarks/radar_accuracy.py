"""Jodest's position error beside the usual method's, on the same frames of the wideband scene.

Run it with `python -m benchmarks.radar_accuracy`.
"""

import numpy as np
import scipy.fft
from scipy.optimize import least_squares

from tests.radar.scenes import WIDEBAND, build

SNRS_DB = (0, -10, -14, -17, -20, -23)
FRAMES = 500
FAR_OFF_M = 50
_OVERSAMPLING = 8
# Noise alone passes this on about one path in a thousand. Weaker peaks are dropped, down to three.
_PEAK_THRESHOLD = 14.0


def peak_delays(scene, frame):
    """Each path's strongest matched-filter output among the delays that the region allows, and its power."""
    size = scipy.fft.next_fast_len(scene.frame_samples + int(scene.lengths.max()))
    pulses = np.array([scipy.fft.fft(waveform.at(np.zeros(1))[0], size) for waveform in scene.waveforms])
    spectra = scipy.fft.fft(frame, size)[:, None] * pulses.conj()
    padded = np.insert(spectra, [size // 2] * (size * (_OVERSAMPLING - 1)), 0, axis=-1)
    power = np.abs(scipy.fft.ifft(padded) * _OVERSAMPLING) ** 2
    delays, (earliest, latest) = np.arange(power.shape[-1]) / _OVERSAMPLING, scene.delay_range()
    best = np.where((delays >= earliest[..., None]) & (delays <= latest[..., None]), power, 0).argmax(axis=-1)
    before, peak, after = (np.take_along_axis(power, best[..., None] + i, -1)[..., 0] for i in (-1, 0, 1))
    vertex = np.clip(0.5 * (before - after) / (before - 2 * peak + after), -1, 1)
    return (best + vertex) / _OVERSAMPLING, peak


def fit_position(scene, delays, power, loss):
    """Weighted least squares: a delay's variance is 1/(2·SNR·(2πβ)²). It starts from a lattice's best."""
    weights = np.sqrt(2 * power * [waveform.curvature for waveform in scene.waveforms])
    weights *= power >= min(_PEAK_THRESHOLD, np.sort(power, axis=None)[-3])
    half = scene.region.half_extent[:2]

    def residuals(xy):
        points = np.concatenate([xy, np.zeros_like(xy[..., :1])], axis=-1)
        return ((scene.delays(scene.path_lengths(points)) - delays) * weights).reshape(*xy.shape[:-1], -1)

    starts = (np.indices((21, 21)).reshape(2, -1).T - 10) / 10.5 * half
    start = starts[np.abs(residuals(starts)).sum(axis=1).argmin()]
    return least_squares(residuals, start, bounds=(-half, half), loss=loss, f_scale=2).x


def summary(estimates, truth):
    errors = np.linalg.norm(estimates - truth, axis=1)
    return (
        f"{np.sqrt(np.mean(errors**2)):,.2f} / {np.median(errors):,.2f} / {np.mean(errors > FAR_OFF_M):.1%}"
    )


def main():
    print(f"RMSE (m) / median error (m) / share over {FAR_OFF_M} m, on {FRAMES} frames a row\n")
    print("| SNR, dB | Jodest | Peaks, then weighted least squares | The same with a Cauchy loss |")
    print("|---|---|---|---|")
    for snr_db in SNRS_DB:
        model = build(WIDEBAND, snr_db=snr_db)
        simulation = model.simulate(np.random.default_rng(0), FRAMES, True)
        peaks = [peak_delays(model.scene, frame) for frame in simulation.data]
        fits = [[fit_position(model.scene, *peak, loss) for peak in peaks] for loss in ("linear", "cauchy")]
        cells = [
            summary(found, simulation.truth) for found in (model.evidence(simulation.data).estimate, *fits)
        ]
        print(f"| {snr_db} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
