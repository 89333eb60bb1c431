"""The check of a detected frame for a radar that sends tones, in one kernel.

Such a frame is searched in tens of microseconds, which the general check would exceed several times over. A
tone's delay shows only at its edges, so all there is to check is whether an echo, or a sliver of one, is left
once the target's are subtracted. The matched filter of a tone is a running sum.
"""

import math

import numpy as np
from scipy.special import gammainccinv

from jodest._jit import allocating_kernel
from jodest.core import Array, Floats
from jodest.radar.integration.base import PEAK, Integrals
from jodest.radar.integration.tones import running_correlation
from jodest.radar.preprocessing import FrontEnd
from jodest.radar.signal_model import Scene
from jodest.radar.targets.consistency import CERTAIN_STRENGTH, NEIGHBOUR_SHIFTS, second_look_limits
from jodest.radar.targets.echo_model import Layout
from jodest.radar.targets.joint_fit import LEAST_DIVISOR, sweep
from jodest.radar.targets.pulse_echoes import dot, layout_of

# Keeps the Gram matrix invertible where two transmitters send the same tone, or an echo misses the frame.
_RIDGE = 1e-6
# At most this share of frames that fit go on to the full test for a hidden neighbour.
_SLIVER_LEVEL = 0.02


class ToneScreen:
    """Picks out the frames that `TargetFinder` would search again. It would leave the others as they are."""

    def __init__(self, scene: Scene, front: FrontEnd, layout: Layout) -> None:
        tones = scene.tones
        self._scene, self._sites = scene, layout.sites
        self._phasors = np.exp(
            2j * np.pi * np.outer([tone.start for tone in tones], np.arange(scene.frame_samples))
        )
        self._durations = np.array([tone.duration for tone in tones])
        self._least_noise = 0.0 if front.estimates_noise else 1.0
        resolution = layout.resolution_m * scene.samples_per_metre
        self._shifts = np.array(
            [math.copysign(max(round(abs(share) * resolution), 1), share) for share in NEIGHBOUR_SHIFTS],
            np.int64,
        )
        # Over a short sliver a receiver's tones are all alike, so their outputs count as one.
        slivers = len(tones) * gammainccinv(len(scene.receivers), _SLIVER_LEVEL / len(self._shifts))
        self._limits = np.array([*second_look_limits(scene.paths), slivers])

    @staticmethod
    def supports(scene: Scene, front: FrontEnd) -> bool:
        """Whether the scene has tones alone, with no errors and nothing that reshapes an echo."""
        return bool(scene.tones) and not (
            scene.tolerances or scene.adaptive_noise or front.interference.basis.size
        )

    @classmethod
    def compile(cls, scene: Scene) -> None:
        """Readies the kernel without a search, so that one process can while another compiles the search."""
        front, receivers = FrontEnd(scene, None), len(scene.receivers)
        silence = np.zeros((1, receivers, scene.frame_samples), np.complex128)
        cls(scene, front, layout_of(scene, front)).doubtful(silence, Integrals(1, receivers).rows, [0])

    def doubtful(self, frames: Array, integrals: Floats, indices: list[int]) -> list[int]:
        """Those of the whitened frames at `indices` that hold more than the target at their peak, which the
        rows of their `Integrals` give."""
        scene, places = self._scene, np.array(indices)
        count = _screen(
            frames,
            integrals,
            self._sites,
            scene.offsets,
            scene.samples_per_metre,
            self._phasors,
            self._durations,
            self._least_noise,
            self._shifts,
            self._limits,
            places,
        )
        return places[:count].tolist() if count else []


@allocating_kernel
def _screen(
    frames: Array,
    integrals: Floats,
    sites: Floats,
    offsets: Floats,
    samples_per_metre: float,
    phasors: Array,
    durations: Floats,
    least_noise: float,
    shifts: Array,
    limits: Floats,
    places: Array,
) -> int:
    """Moves to the front those `places` whose residual is more than plain noise, and counts them. See
    `StrayEchoes.deserve_a_search` and `hidden_neighbour_m`."""
    (_, receivers, samples), tones, count = frames.shape, len(durations), 0
    distances, edges = np.empty(len(sites)), np.empty((tones, 2), np.int64)
    products, sums = np.empty((tones + 1, tones + 1), np.complex128), np.zeros(samples + 1, np.complex128)
    residual, slivers = np.empty(samples, np.complex128), np.empty(len(shifts))
    for b in places:
        largest = total = neighbour = 0.0
        for i in range(len(shifts)):
            slivers[i] = 0.0
        for site in range(len(sites)):
            square = 0.0
            for axis in range(3):
                square += (integrals[b, PEAK + axis] - sites[site, axis]) ** 2
            distances[site] = np.sqrt(square)
        for n in range(receivers):
            x, energy = frames[b, n], 0.0
            for k in range(samples):
                residual[k] = x[k]
                energy += x[k].real ** 2 + x[k].imag ** 2
            products[tones, tones] = energy
            for m in range(tones):
                delay = offsets[n, m] + (distances[m] + distances[tones + n]) * samples_per_metre
                edges[m, 0] = int(min(max(np.ceil(delay), 0), samples))
                edges[m, 1] = int(min(max(np.ceil(delay + durations[m]), 0), samples))
                for other in range(m + 1):
                    begin, end = max(edges[m, 0], edges[other, 0]), min(edges[m, 1], edges[other, 1])
                    products[m, other] = dot(phasors[m], begin, phasors[other], begin, end - begin)
                    products[other, m] = products[m, other].conjugate()
                products[m, m] += _RIDGE
                products[m, tones] = dot(phasors[m], edges[m, 0], x, edges[m, 0], edges[m, 1] - edges[m, 0])
                products[tones, m] = products[m, tones].conjugate()
            sweep(products, tones)
            noise = max(products[tones, tones].real / max(samples - tones, 1), least_noise, LEAST_DIVISOR)

            for m in range(tones):
                amplitude = products[m, tones]
                for k in range(edges[m, 0], edges[m, 1]):
                    residual[np.uint64(k)] -= amplitude * phasors[m, np.uint64(k)]
            for m in range(tones):
                length, strongest = min(int(np.ceil(durations[m])), samples), 0.0
                running_correlation(phasors[m], residual, sums)
                later = sums[length:]
                for k in range(len(later)):
                    output = later[k] - sums[k]
                    power = output.real * output.real + output.imag * output.imag
                    strongest = power if power > strongest else strongest
                chance = -np.expm1(-samples * np.exp(-min(strongest / (length * noise), CERTAIN_STRENGTH)))
                surprise = -np.log(chance)
                largest, total = max(largest, surprise), total + surprise
                for i in range(len(shifts)):
                    begin, end = (
                        min(max(edges[m, 0] + shifts[i], 0), samples),
                        min(max(edges[m, 1] + shifts[i], 0), samples),
                    )
                    moved = abs(begin - edges[m, 0]) + (
                        abs(end - edges[m, 1]) if edges[m, 1] < samples else 0
                    )
                    output = sums[end if edges[m, 1] < samples else samples] - sums[begin]
                    slivers[i] += (output.real**2 + output.imag**2) / (max(moved, 1) * noise)
                    neighbour = max(neighbour, slivers[i])
        if largest > limits[0] or total > limits[1] or neighbour > limits[2]:
            places[count], count = b, count + 1
    return count
