"""What the algorithms of this package need from a radar, whatever its front end.

A state is D numbers: the position, from the region's centre, and then any others, such as the velocity. An
echo depends on the state through C coordinates: its bistatic range in metres, and then any others, such as
its range rate or its angle. The paths form G groups of M. Those of a group are recorded together, so their
echoes overlap and they share a noise level. Frames are whitened, and only the radar itself looks inside them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from jodest.core import Array, Floats
from jodest.radar.geometry import Region


@dataclass(slots=True, eq=False)  # Not frozen, which would slow every frame of a batch.
class Peak:
    """The posterior of one target's state in one frame."""

    log_ratio: float
    """log L(X)."""
    peak_log_ratio: float
    """max log L(X|θ), which the state `peak` reaches."""
    mean: Floats
    covariance: Floats
    peak: Floats
    offsets_m: Floats | None = None
    """From a search that allows for range errors: each path's likeliest one at `peak`, with shape (G, M)."""


class Echoes(NamedTuple):
    """Where the echoes of K targets fall."""

    coordinates: Floats
    """Shape (G, K, M, C)."""
    jacobian: Floats
    """Their derivatives by each target's own state, with shape (G, K, M, C, D)."""
    gains: Floats
    """The path loss, as a factor on the amplitude, with shape (G, K, M)."""


@dataclass(frozen=True, slots=True)
class Layout:
    """The facts about a radar that hold for every frame."""

    region: Region
    sites: Floats
    """The transmitters and then the receivers, from the region's centre, with three coordinates each."""
    transmitter: Array
    """Each path's row in `sites`, with shape (G, M); likewise `receiver`."""
    receiver: Array
    clock_std_m: Floats
    """Each site's clock error, times the propagation speed."""
    position_std_m: Floats
    target_size_m: float
    prior_std: Floats
    """The prior's standard deviation in each of the state's D numbers."""
    resolution_m: float
    """The error in bistatic range that loses half of an echo's energy."""
    energies: tuple[float, float]
    """The least and the greatest mean energy E of one echo, over the noise."""
    degrees: Floats
    """The complex dimensions that each group records, after anything projected out."""
    estimates_noise: bool
    smooth: bool = True
    """False where the delay shows only at a pulse's edges, as with tones. Newton's method is then no use."""
    search_std_m: Floats | None = None
    """The independent range error that the search itself allows each path, if any, with shape (G, M)."""

    sidelobe_share: float = 0.0
    """Where the echoes' shape is known only roughly: a target with under this share of the strongest one's
    energy may be what is left of that one."""

    @property
    def has_ghosts(self) -> bool:
        """Whether several targets' echoes on different paths can meet where there is no target."""
        return self.transmitter.size > 1

    @property
    def resolves_target(self) -> bool:
        """Whether a target's scatterers spread over more than one main lobe."""
        return 2 * self.target_size_m > self.resolution_m


class EchoModel(Protocol):
    """A radar's steering vectors, and its search."""

    layout: Layout

    def echoes(self, states: Floats) -> Echoes:
        """For states of shape (K, D). They may lie outside the region."""
        ...

    def products(self, frame: Array, coordinates: Floats) -> Array:
        """BᴴB for each group, with shape (G, n, n), for `coordinates` of shape (G, K, M, C).

        B has n = K·M·(1 + C) + 1 columns: the steering vectors of unit energy in the order (K, M); then their
        derivatives in the order (K, M, C); then the group's samples. Whatever was projected out of the frame
        is projected out of every column. A derivative may be off by a multiple of its own steering vector.
        """
        ...

    def subtract(self, frame: Array, coordinates: Floats, amplitudes: Array, extent_m: Floats) -> Array:
        """A new frame, less the steering vectors times `amplitudes`, of shape (G, K, M).

        Where a target's `extent_m`, of shape (K,), is above 0, the rest of that target goes too: whatever
        lies within so much bistatic range of its echoes and, if it moves, near their Doppler shifts.
        """
        ...

    def search(self, frame: Array) -> Peak:
        """Integrates over the region as the calibrated test does. An unknown noise level is estimated
        afresh."""
        ...

    def strongest_echoes(self, frame: Array) -> tuple[Floats, Floats, float]:
        """Each path's largest matched-filter output |R|², in the frame's units, and its bistatic range, both
        with shape (G, M); and how many independent cells each was chosen from. Cells beyond the region
        count."""
        ...

    def rewirings(self, frame: Array, suspects: list[int]) -> Iterator[tuple[str, Array]]:
        """The frame with one wiring fault undone, for each that the `suspects` groups could have, and a
        sentence that names the fault. It may yield nothing."""
        ...
