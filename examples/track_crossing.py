"""Tracks three boats whose courses cross, with Stone Soup, and scores the tracks by GOSPA.

The same frames and the same tracker are used twice: with Jodest's detections, and with the usual method,
which picks each path's matched-filter peaks and fits positions to them by least squares.

Needs a running service and the client's `stonesoup` extra:  python examples/track_crossing.py [SNR_DB]
"""

import sys
from datetime import datetime, timedelta

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import find_peaks
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.metricgenerator.ospametric import GOSPAMetric
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State
from stonesoup.updater.kalman import KalmanUpdater
from track_target import DEFINITION, LIGHT_M_S, chirp, front_end

from jodest_client import Client
from jodest_client.stonesoup import to_detections

NAME = "crossing-example"
RADAR = DEFINITION["model"]
TIMES = [datetime(2030, 1, 1) + timedelta(seconds=second) for second in range(80)]
MAX_TARGETS = 5
CUTOFF_M = 50  # GOSPA counts an estimate that is farther off than this as one miss and one false target.


def boats(second):
    """Three straight courses at 15 m/s, which pass within 40 m of one point at the 40th second."""
    headings = np.radians([10, 125, 250])
    velocities = 15 * np.column_stack([np.cos(headings), np.sin(headings)])
    return np.array([[0, 1540], [-35, 1480], [35, 1480]]) + velocities * (second - 40)


class PeakPicker:
    """Matched filters, a threshold on each path, and least squares on the peaks that agree on a position."""

    def __init__(self, threshold=5.0, gate_m=20.0, min_paths=3):
        """The threshold is over the noise power. Of seven settings, these tracked best on another seed."""
        self.threshold, self.gate_m, self.min_paths = threshold, gate_m, min_paths
        self.paths = [(tx, rx) for rx in RADAR["receivers"] for tx in RADAR["transmitters"]]
        low, high = RADAR["region"]["min_m"], RADAR["region"]["max_m"]
        self.grid = np.mgrid[low[0] : high[0] : 10.0, low[1] : high[1] : 10.0].reshape(2, -1).T
        self.grid_ranges = self.bistatic_ranges(self.grid)
        self.ranges = np.arange(self.grid_ranges.min(), self.grid_ranges.max(), 2.0)
        time_s = (
            np.arange(RADAR["frame_samples"]) / RADAR["sample_rate_hz"] - self.ranges[:, None] / LIGHT_M_S
        )
        echoes = [chirp(transmitter["waveform"], time_s) for transmitter in RADAR["transmitters"]]
        self.filters = [echo.conj() / np.linalg.norm(echo, axis=1, keepdims=True) for echo in echoes]
        # A uniform band B gives a delay variance of 3 / (2π²B² · SNR).
        waveform = RADAR["transmitters"][0]["waveform"]
        self.range_std_m = (
            LIGHT_M_S * np.sqrt(1.5) / (np.pi * abs(waveform["stop_hz"] - waveform["start_hz"]))
        )

    def bistatic_ranges(self, points):
        legs = [
            [np.linalg.norm(points - site["position_m"], axis=-1) for site in path] for path in self.paths
        ]
        return np.sum(legs, axis=1)

    def peaks(self, frame):
        """For each path, the bistatic ranges of its peaks and their powers."""
        for channel in frame:
            for bank in self.filters:
                power = np.abs(bank @ channel) ** 2
                # A chirp's highest sidelobes are 13 dB down, so nothing much weaker than that is kept.
                found, _ = find_peaks(power, height=max(self.threshold, power.max() / 15), distance=25)
                yield self.ranges[found], power[found]

    def detections(self, frame, time):
        """Takes the grid point whose peaks hold the most power, fits to them, removes them and repeats."""
        peaks, found = list(self.peaks(frame)), set()
        while len(found) < MAX_TARGETS:
            powers, chosen = np.zeros(self.grid_ranges.shape), np.zeros(self.grid_ranges.shape, int)
            for path, (ranges, power) in enumerate(peaks):
                if len(ranges):
                    gated = power[:, None] * (abs(self.grid_ranges[path] - ranges[:, None]) < self.gate_m)
                    powers[path], chosen[path] = gated.max(axis=0), gated.argmax(axis=0)
            votes = powers.sum(axis=0) * ((powers > 0).sum(axis=0) >= self.min_paths)
            if not votes.any():
                break
            best = votes.argmax()
            used = np.flatnonzero(powers[:, best])
            measured = np.array([peaks[path][0][chosen[path, best]] for path in used])
            found.add(self.fit(self.grid[best], used, measured, powers[used, best], time))
            for path in used:
                peaks[path] = [np.delete(values, chosen[path, best]) for values in peaks[path]]
        return found

    def fit(self, start, paths, ranges, powers, time):
        weights = np.sqrt(powers) / self.range_std_m
        fit = least_squares(lambda point: (self.bistatic_ranges(point)[paths] - ranges) * weights, start)
        model = LinearGaussian(4, (0, 2), np.linalg.inv(fit.jac.T @ fit.jac))
        return Detection(fit.x[:, None], timestamp=time, measurement_model=model)


def track(scans):
    """For each scan's detections, the positions of the confirmed tracks."""
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.1)] * 2))
    updater = KalmanUpdater(measurement_model=None)  # each detection brings its own
    associator = GNNWith2DAssignment(
        DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=4)
    )
    prior = GaussianState(np.zeros(4), np.diag([0, 15, 0, 15]) ** 2)
    initiator = MultiMeasurementInitiator(prior, UpdateTimeStepsDeleter(3), associator, updater, min_points=3)
    scanned = zip(TIMES, scans, strict=True)
    for _, tracks in MultiTargetTracker(initiator, UpdateTimeStepsDeleter(6), scanned, associator, updater):
        yield [np.ravel(each.state_vector)[[0, 2]] for each in tracks]


def gospa(estimates, truths):
    """The RMS over the scans of GOSPA with p = 2 (Rahmathullah, García-Fernández and Svensson, 2017)."""
    metric, scores = GOSPAMetric(p=2, c=CUTOFF_M), []
    for time, *sets in zip(TIMES, estimates, truths, strict=True):
        found, real = ([State(np.ravel(point), time) for point in points] for points in sets)
        scores.append(metric.compute_gospa_metric(found, real)[0].value["distance"])
    return np.sqrt(np.mean(np.square(scores)))


def main(snr_db=RADAR["snr_db"]):
    RADAR["snr_db"] = snr_db
    rng = np.random.default_rng(1)
    truths = [boats(second) for second in range(len(TIMES))]
    frames = [front_end(positions, rng) for positions in truths]
    with Client() as client:
        client.put_detector(NAME, DEFINITION)
        client.calibrate(NAME, alpha=0.02, max_error_m=15, trials=1000)
        results = client.detect_batch(NAME, frames, max_detections=MAX_TARGETS)

    picker = PeakPicker()
    methods = {
        "Jodest": [to_detections(result, time) for result, time in zip(results, TIMES, strict=True)],
        "Peak-picking": [picker.detections(frame, time) for frame, time in zip(frames, TIMES, strict=True)],
    }
    for name, scans in methods.items():
        detected = gospa([[detection.state_vector for detection in scan] for scan in scans], truths)
        tracked = gospa(track(scans), truths)
        print(f"{name:>12}: GOSPA {detected:.1f} m for the detections, {tracked:.1f} m for the tracks")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
